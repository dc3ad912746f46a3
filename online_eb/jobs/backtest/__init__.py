"""Testing a model on held-out data, against simpler methods."""
