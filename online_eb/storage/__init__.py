"""Bytes on disk. Every model can save itself, so this lies below all of them."""
