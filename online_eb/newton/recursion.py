"""Retired. The pickles of the first release look for this name here."""


class Recursion:
    """Holds the attributes that were pickled, until their owner has read them."""
