"""Moved. The pickles and programs of the first release look for this name here."""

from online_eb.monitoring.comparison import Comparison as Comparison
