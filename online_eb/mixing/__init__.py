"""Distributions of rates, and what is computed from them."""
