"""Incidents: when a unit or the fleet is out of line, and telling others of that."""
