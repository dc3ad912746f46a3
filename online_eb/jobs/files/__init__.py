"""Passes over finite files, here or on a cluster."""
