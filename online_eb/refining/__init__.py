"""Estimating G from a snapshot, which corrects what the recursion alone learns too slowly."""
