"""Learning from finite files, whatever the order of their rows."""
