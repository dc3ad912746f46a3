"""Checking a learner against a batch reference as it learns."""
