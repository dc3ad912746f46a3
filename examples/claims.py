"""Rate policies as their claims arrive, save the model, and continue from the file."""

import tempfile
from pathlib import Path

import numpy as np

from online_eb import NewtonPoissonEB, empirical_mse, load

rng = np.random.default_rng(0)
rates, years = rng.gamma(2, 0.15, 20_000), rng.uniform(0.2, 8, 20_000)
claims = rng.poisson(rates * years)

model = NewtonPoissonEB(on="claims", exposure="years")
estimates = []
for policy in ({"claims": y, "years": e} for y, e in zip(claims, years, strict=True)):
    estimates.append(model.predict_one(policy))
    model.learn_one(policy)

print(f"squared error of claims / years: {empirical_mse(claims / years, rates):.4f}")
print(f"squared error of the estimates:  {empirical_mse(estimates, rates):.4f}")

with tempfile.TemporaryDirectory() as folder:
    model.save(Path(folder, "claims.oeb"))
    model = load(Path(folder, "claims.oeb"))

posterior = model.posterior_one({"claims": 3, "years": 2})
print(f"3 claims in 2 years: P(rate > 0.5) = {posterior.prob_above(0.5):.2f}")
print(f"P(no claim next year) = {posterior.pmf(0):.2f}")
