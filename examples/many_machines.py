"""Many machines: Dask workers, or separate streams that are merged, give the same model."""

import tempfile
from pathlib import Path

import numpy as np

from online_eb import NewtonPoissonEB, fit_files, merge, stream
from online_eb.datasets import PoissonMixture

if __name__ == "__main__":  # Dask starts processes that import this file
    with tempfile.TemporaryDirectory() as folder:
        shards = [Path(folder, f"shard-{k}.csv") for k in range(2)]
        for seed, shard in enumerate(shards):
            np.savetxt(
                shard,
                PoissonMixture(seed=seed).sample(200).counts,
                "%d",
                header="count",
                comments="",
            )
            stream(shard, NewtonPoissonEB(), shard.with_suffix(".state"))

        merged = merge([shard.with_suffix(".state") for shard in shards])
        spread = fit_files(shards, NewtonPoissonEB(), workers=2)
        print(f"{merged.n} records; the same model: {merged.prior == spread.prior}")
