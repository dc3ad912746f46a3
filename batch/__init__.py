"""Batch references, fitted to a snapshot."""
