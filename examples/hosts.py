"""Hosts that report every minute: each one's rate from its own past, and an alert."""

import numpy as np

from online_eb import NewtonPoissonEB, UnitTracker

rng = np.random.default_rng(0)
rates = rng.gamma(2, 1, 200)
hosts = [f"web-{number}" for number in range(len(rates))]

tracker = UnitTracker(NewtonPoissonEB("errors"), unit="host", time="minute")
for minute in range(30):
    tracker.learn_many({"host": hosts, "minute": [minute] * 200, "errors": rng.poisson(rates)})

print(
    f"web-0 has a true rate of {rates[0]:.2f}; we say {tracker.predict_one({'host': 'web-0'}):.2f}"
)
report = {"host": "web-0", "minute": 30, "errors": 20}
print(f"We expect {tracker.forecast_one(report).interval(0.9)} errors in its next minute.")
print(f"A count of 20 has a surprise of {tracker.surprise_one(report):.1f}.")
