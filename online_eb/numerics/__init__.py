"""Compiler settings, array types and the small numerical tools that kernels share."""
