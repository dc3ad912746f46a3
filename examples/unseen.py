"""Unseen zeros: a log lists only the hosts that had an error."""

import numpy as np

from online_eb import MergingMonitor, NewtonPoissonEB

rng = np.random.default_rng(0)
errors = rng.poisson(rng.gamma(3, 0.5, 10_000))

monitor = MergingMonitor(NewtonPoissonEB(truncated=True), every=10_000)
monitor.learn_many(errors[errors > 0])
print(f"one error suggests a rate of {monitor.predict_one({'count': 1}):.2f} (at best 1.33)")
print(monitor.unseen().verdict)
print(f"In truth {np.sum(errors == 0):,} had none.")
