"""Panels of units over periods, real and simulated, and the baseline that forecasts them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.csv
from scipy import special

from online_eb import NewtonPoissonEB, UnitTracker, discoveries
from online_eb.batch import GammaPoisson, Snapshot
from online_eb.jobs.demo import RAND
from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.readouts import Readouts

FLIGHT_WEEKS = Path(__file__).with_name("nyc_flight_weeks.csv.gz")


class Panel(NamedTuple):
    """Records in the order of their periods."""

    units: Ints
    periods: Ints
    counts: Ints
    exposures: Floats


def fleet_rates(rng: np.random.Generator, size: int) -> Floats:
    """Most units are quiet, and one in twenty is ten times as busy."""
    return np.where(rng.random(size) < 0.95, rng.gamma(2, 0.1, size), rng.gamma(4, 0.5, size))


def simulated(
    redrawn: float = 0.0,
    walk: float = 0.0,
    scale: float = 1.0,
    units: int = 2000,
    periods: int = 60,
    gamma: bool = False,
    seed: int = 0,
) -> Panel:
    """Each period, a share of the rates is `redrawn`, and every log rate takes a step of `walk`."""
    rng = np.random.default_rng(seed)

    def draw() -> Floats:
        return scale * (rng.gamma(2, 0.15, units) if gamma else fleet_rates(rng, units))

    rates = draw()
    counts = []
    for _ in range(periods):
        counts.append(rng.poisson(rates))
        rates = np.where(rng.random(units) < redrawn, draw(), rates)
        rates *= np.exp(rng.normal(-(walk**2) / 2, walk, units))
    return balanced(np.array(counts))


def balanced(counts: Ints, exposures: Floats | None = None) -> Panel:
    """Make a panel from counts shaped (periods, units)."""
    periods, units = np.indices(counts.shape)
    exposures = np.ones(counts.shape) if exposures is None else exposures
    return Panel(units.ravel(), periods.ravel(), counts.ravel(), exposures.ravel())


def flight_weeks() -> Panel:
    """Late and all departures of each flight number, week by week."""
    table = pyarrow.csv.read_csv(FLIGHT_WEEKS)
    units = table["flight"].combine_chunks().dictionary_encode().indices.to_numpy()
    weeks, late, flights = (table[name].to_numpy() for name in ("week", "late", "flights"))
    return Panel(units, weeks, late, flights.astype(float))


def rand(kind: str) -> Panel:
    """Two years of one kind of medical visit."""
    table = pyarrow.csv.read_csv(RAND)
    counts, times = ([table[f"{name}_{year}"] for year in (1, 2)] for name in (kind, "time"))
    return balanced(np.array(counts), np.array(times))


def tracked(panel: Panel, **options: object) -> tuple[Floats, UnitTracker]:
    """Each record's `expected`, `surprise` and `surprise_low`, and the tracker at the end."""
    tracker = UnitTracker(NewtonPoissonEB("counts", "exposures"), "units", "periods")
    tracker = tracker.clone(options)
    scores = tracker.learn_records(tracker.admit_many(panel._asdict()), Readouts(details=True))
    forecasts = [scores[name][:, 0] for name in ("expected", "surprise", "surprise_low")]
    return np.column_stack(forecasts), tracker


def credibility(panel: Panel) -> Floats:
    """Forecasts by a gamma G on each unit's all-time sums, fitted anew for each period."""
    counts, exposures = np.zeros((2, panel.units.max() + 1))
    expected = np.full(len(panel.counts), np.nan)
    for period in np.unique(panel.periods):
        now = panel.periods == period
        units = panel.units[now]
        if (seen := exposures > 0).any():
            fit = GammaPoisson().fit(Snapshot.from_counts(counts[seen], exposures[seen]))
            rates = (fit.shape + counts[units]) / (fit.rate + exposures[units])
            expected[now] = rates * panel.exposures[now]
        np.add.at(counts, units, panel.counts[now])
        np.add.at(exposures, units, panel.exposures[now])
    return expected


def deviance(panel: Panel, expected: Floats) -> float:
    """The mean Poisson deviance after the first period."""
    later = panel.periods > panel.periods[0]
    return 2 * float(special.kl_div(panel.counts[later], expected[later]).mean())


def read(path: str) -> Panel:
    """Read a panel from a file with the columns u, t, y and e."""
    table = pyarrow.csv.read_csv(path).sort_by("t")
    units = table["u"].combine_chunks().dictionary_encode().indices.to_numpy()
    return Panel(units, *(table[name].to_numpy() for name in "ty"), table["e"].to_numpy() * 1.0)


def _in_bursts(rng: np.random.Generator, means: Floats, size: float) -> Ints:
    """Draw events that come in bursts of a geometric length, whose mean is `size`."""
    bursts = rng.poisson(means / size)
    return bursts + rng.negative_binomial(np.maximum(bursts, 1e-9), 1 / size)


NOISES = {
    "Poisson": lambda rng, means: rng.poisson(means),
    "bursts of 3": lambda rng, means: _in_bursts(rng, means, 3),
    "bursts of 10": lambda rng, means: _in_bursts(rng, means, 10),
    "gamma swings": lambda rng, means: rng.poisson(means * rng.gamma(3, 1 / 3, means.shape)),
    "log-normal swings": lambda rng, means: rng.poisson(
        means * rng.lognormal(-0.32, 0.8, means.shape)
    ),
}


def noisy(
    noise: str, mean: float, periods: int, units: int = 300, seed: int = 0
) -> tuple[Panel, Floats]:
    """Make a panel of fixed gamma rates with one of the `NOISES`, and give the rates too."""
    rng = np.random.default_rng(seed)
    rates = rng.gamma(3, mean / 3, units)
    return balanced(NOISES[noise](rng, np.tile(rates, (periods, 1)))), rates


def resampled(panel: Panel, seed: int) -> tuple[Panel, Floats]:
    """Draw each unit's periods from its own, so that its rate over all of them is the true one.

    Units with under 20 periods are left out, as that rate is then hardly more than their sample.
    """
    kept = np.bincount(panel.units)[panel.units] >= 20
    panel = Panel._make(column[kept] for column in panel)
    panel = panel._replace(units=np.unique(panel.units, return_inverse=True)[1])
    order = np.argsort(panel.units, kind="stable")
    sizes = np.bincount(panel.units)
    places = np.random.default_rng(seed).integers(sizes[panel.units])
    drawn = order[(np.cumsum(sizes) - sizes)[panel.units] + places]
    rates = np.bincount(panel.units, panel.counts) / np.bincount(panel.units, panel.exposures)
    return panel._replace(counts=panel.counts[drawn], exposures=panel.exposures[drawn]), rates


def honesty(panel: Panel, rates: Floats, way: str) -> tuple[float, float, float]:
    """Give the coverage, the share of false flags for the top quarter, and the dispersion."""
    time = None if way == "fit" else "periods"
    tracker = UnitTracker(NewtonPoissonEB("counts", "exposures"), "units", time)
    if way == "stream":
        tracker.learn_many(panel._asdict())
    else:
        tracker.fit(panel._asdict())
    threshold = np.quantile(rates, 0.75)
    table = tracker.table(above=threshold, backend="pandas")
    true = rates[table["units"].astype(int)]
    flagged = discoveries(table["prob_above"], 0.1)
    false = np.count_nonzero(flagged & (true <= threshold)) / max(flagged.sum(), 1)
    covered = np.mean((table["rate_low"] <= true) & (true <= table["rate_high"]))
    return covered, false, tracker.facts()["dispersion"]
