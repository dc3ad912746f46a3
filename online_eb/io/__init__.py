"""Formats, sources and sinks. Nothing here knows of models."""
