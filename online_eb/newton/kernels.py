"""Moved. The pickles of the first release look for this name here."""

from online_eb.prior.kernels import Rule as Rule
