"""Bundled data; README.md in this folder gives the credit."""
