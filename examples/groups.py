"""Groups: a small region borrows from all regions, and a large one speaks for itself."""

import numpy as np

from online_eb import NewtonPoissonEB

rng = np.random.default_rng(0)
means = {"city": 2.0, "coast": 6.0, "island": 6.0}
regions = rng.choice(list(means), 5000, p=[0.8, 0.199, 0.001])
claims = rng.poisson(rng.gamma(4, [means[region] / 4 for region in regions]))

model = NewtonPoissonEB("claims", by="region")
model.learn_many({"claims": claims, "region": regions})
for region in [*means, "new"]:
    rate = model.predict_one({"claims": 3, "region": region})
    print(f"{region:>6}: {np.sum(regions == region):>4} policies; 3 claims suggest {rate:.2f}")
