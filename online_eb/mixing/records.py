"""Moved. The pickles and programs of the first release look for this name here."""

from online_eb.records.records import Records as Records
