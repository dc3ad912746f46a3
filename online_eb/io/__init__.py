"""Sources, sinks and checkpoints."""
