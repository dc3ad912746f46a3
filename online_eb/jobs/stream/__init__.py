"""Scoring and learning records as they arrive."""
