"""Algorithm 8 of Neal (2000): each record in turn picks a cluster or one of m fresh atoms.

Both samplers describe clusters as rows of (size, total exposure, total of each count).
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import allocating_kernel

AUXILIARY = 5


@allocating_kernel
def sweeps(
    counts: Floats,
    exposures: Floats,
    labels: Ints,
    clusters: Floats,
    size: int,
    concentration: float,
    shape: float,
    rates: Floats,
    repeats: int,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Update `labels` and `clusters` in place; return the slots in use and the cost.

    The cost is the number of likelihoods evaluated. An emptied slot is kept for the next cluster.
    """
    dim = counts.shape[1]
    evaluations = 0
    atoms = np.empty((len(clusters), dim))
    odds = np.empty(len(clusters))
    logs = np.empty((len(clusters), dim))
    for _ in range(repeats):
        for k in range(size):
            for c in range(dim):
                draw = rng.standard_gamma(shape + clusters[k, 2 + c])
                atoms[k, c] = draw / (rates[c] + clusters[k, 1])
                logs[k, c] = math.log(atoms[k, c])
        for i in range(len(counts)):
            old = labels[i]
            e = exposures[i]
            clusters[old, 0] -= 1.0
            for k in range(size, size + AUXILIARY):
                kept = k == size and clusters[old, 0] == 0.0  # a singleton's atom stays on offer
                for c in range(dim):
                    atoms[k, c] = atoms[old, c] if kept else rng.standard_gamma(shape) / rates[c]
                    logs[k, c] = math.log(atoms[k, c])
            peak = -math.inf
            total = 0.0
            vacant = size
            for k in range(size + AUXILIARY):
                odds[k] = 0.0
                if k < size and clusters[k, 0] == 0.0:
                    odds[k] = -math.inf
                    vacant = min(vacant, k)
                    continue
                for c in range(dim):
                    odds[k] += counts[i, c] * logs[k, c] - atoms[k, c] * e
                peak = max(peak, odds[k])
                evaluations += 1
            for k in range(size + AUXILIARY):
                mass = clusters[k, 0] if k < size else concentration / AUXILIARY
                total += mass * math.exp(odds[k] - peak)
                odds[k] = total
            new = 0
            target = rng.random() * total
            while odds[new] <= target:
                new += 1
            if new >= size:
                for c in range(dim):
                    atoms[vacant, c] = atoms[new, c]
                    logs[vacant, c] = logs[new, c]
                new = vacant
                size = max(size, vacant + 1)
            labels[i] = new
            clusters[new, 0] += 1.0
            if new != old:
                clusters[old, 1] = max(clusters[old, 1] - e, 0.0)
                clusters[new, 1] += e
                for c in range(dim):
                    clusters[old, 2 + c] -= counts[i, c]
                    clusters[new, 2 + c] += counts[i, c]
    return size, evaluations
