"""Drift: rates triple, and a learner with a memory follows."""

import numpy as np

from online_eb import MixingDistribution, NewtonPoissonEB, regret

rng = np.random.default_rng(0)
before, after = MixingDistribution.gamma(4, 2), MixingDistribution.gamma(12, 2)
counts = rng.poisson(np.r_[before.sample(100_000, rng), after.sample(5000, rng)])

for memory in (None, 1000):
    model = NewtonPoissonEB(memory=memory)
    model.learn_many(counts)
    print(f"memory={memory}: regret {regret(model.prior, after):.3f}, 5,000 records after a shift")
