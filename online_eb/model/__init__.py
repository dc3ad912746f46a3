"""The one path that every record takes, and the River estimator that every model is."""
