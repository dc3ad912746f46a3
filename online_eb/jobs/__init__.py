"""Jobs: a source, then stages, then a model and a sink."""
