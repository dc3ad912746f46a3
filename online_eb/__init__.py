"""Streaming empirical Bayes for counts."""
