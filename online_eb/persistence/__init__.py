"""Saved models, and the state folders that hold a stream's checkpoints."""
