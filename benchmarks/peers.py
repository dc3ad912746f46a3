"""Learning and scoring 100,000 rows, beside R's mixsqp."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from measure import seconds
from scipy import stats

from online_eb import NewtonPoissonEB, empirical_mse
from online_eb.datasets import PAPER_PRIORS, PoissonMixture, Prior

EXPOSURES = Prior("log-normal", stats.lognorm(0.7).ppf)
ROWS = 100_000


def mixsqp(rows: np.ndarray) -> tuple[float, np.ndarray]:
    """R's own time, without starting it or reading the file, and its estimates."""
    with tempfile.TemporaryDirectory() as folder:
        given, rates = Path(folder, "rows.csv"), Path(folder, "rates.csv")
        np.savetxt(given, rows, delimiter=",", header="y,e,w", comments="")
        line = ["Rscript", Path(__file__).with_name("mixsqp.R"), given, rates]
        return float(subprocess.run(line, capture_output=True, check=True).stdout), np.loadtxt(
            rates
        )


def compare(prior: Prior, exposed: bool) -> None:
    counts, _, e = PoissonMixture(prior, 1, EXPOSURES if exposed else None, seed=0).sample(ROWS)
    data = {"count": counts, "e": e}

    def ours() -> np.ndarray:
        model = NewtonPoissonEB(exposure="e" if exposed else None)
        model.learn_many(data)
        return model.predict_many(data)

    rows, inverse, sizes = np.unique(
        np.c_[counts, e], axis=0, return_inverse=True, return_counts=True
    )
    best = prior.oracle().posterior_mean(*rows.T)[inverse]
    (theirs, rates), time = mixsqp(np.c_[rows, sizes]), seconds(ours)
    print(
        f"{prior.name}, {'exposures' if exposed else 'frequency table'}: {time:.3f} s, "
        f"{theirs / time:.1f} times mixsqp's {theirs:.3f} s; regret "
        f"{empirical_mse(ours(), best):.5f} against {empirical_mse(rates[inverse], best):.5f}"
    )


if __name__ == "__main__":
    probe = ["Rscript", "-e", "library(mixsqp)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("mixsqp is absent (on Debian: r-cran-mixsqp), so it is not compared")
    else:
        for exposed in (True, False):
            for prior in PAPER_PRIORS:
                compare(prior, exposed)
