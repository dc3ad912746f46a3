"""Units that return: each one's history, forecasts from it, and events gathered into windows."""
