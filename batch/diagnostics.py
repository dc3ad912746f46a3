"""Convergence of Markov chains."""

from __future__ import annotations

import numpy as np

from online_eb.numerics.arrays import Floats


def rhat_and_ess(traces: Floats) -> tuple[float, float]:
    """Split R-hat and effective sample size of one quantity, shaped (chains, draws)."""
    length = traces.shape[1] // 2
    halves = np.concatenate([traces[:, :length], traces[:, -length:]])
    within = halves.var(axis=1, ddof=1).mean()
    overall = within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)
    if not within:
        return (np.inf, 0.0) if overall else (1.0, float(halves.size))
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlation = 1 - (within - covariance) / overall
    # Sums of adjacent lags are positive and falling, so where they stop being so is noise.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(np.sqrt(overall / within)), float(halves.size / max(time, 1))
