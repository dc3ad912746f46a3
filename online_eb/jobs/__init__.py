"""Jobs that wire a source, a model and a sink together."""
