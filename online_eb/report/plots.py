"""The plots. Each draws on `ax`, or on pyplot's current axes, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.limits import MAX_COUNT
from online_eb.mixing.distribution import MixingDistribution
from online_eb.monitoring.comparison import Comparison
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.snapshot import Snapshot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEARNER = "#1f66b3"
REFERENCE = "#d1571c"
RAW = "#737b85"

_WIDE = 25  # an axis is logarithmic when its far end is this many times a typical value
_MOST_BARS = 40
_DRAWS = 2**18


def plot_prior(
    prior: MixingDistribution, reference: MixingDistribution | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the density of a distribution of rates.

    Parameters
    ----------
    prior
        A one-dimensional G. For several counts, give `marginal(k)`.
    reference
        Another G, to draw over it.
    ax
        The axes to draw on. By default they are pyplot's current ones.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from online_eb import MixingDistribution, report
    >>> axes = report.plot_prior(MixingDistribution.gamma(2, 1), ax=Figure().add_subplot())
    >>> axes.get_xlabel(), round(float(axes.lines[0].get_ydata().max()), 2)
    ('rate', 0.37)

    """
    ax = ready(ax)
    laws = [prior] if reference is None else [prior, reference]
    low, middle, high = np.array([law.quantile([0.01, 0.5, 0.99]) for law in laws]).T
    if is_wide := high.max() > _WIDE * middle.max():
        edges = np.geomspace(max(low.min(), 1e-6 * high.max()), 1.5 * high.max(), 81)
        _log_axis(ax, "x")
    else:
        edges = np.linspace(
            max(low.min() - 0.15 * (high.max() - low.min()), 0),
            min(high.max() * 1.05, prior.ceiling),
            81,
        )
    widths = np.diff(np.log10(edges) if is_wide else edges)
    ours, *theirs = (np.maximum(-np.diff(law.prob_above(edges)), 0) / widths for law in laws)
    centres = (edges[1:] + edges[:-1]) / 2
    ax.fill_between(centres, ours, color=LEARNER, alpha=0.18, lw=0)
    ax.plot(centres, ours, color=LEARNER, label="learner")
    for density in theirs:
        ax.plot(centres, density, color=REFERENCE, ls="--", label="batch reference")
    ax.set(xlabel="rate", ylabel="density per decade" if is_wide else "density")
    ax.set(xlim=edges[[0, -1]], ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def plot_curve(
    prior: MixingDistribution,
    reference: MixingDistribution | None = None,
    ax: Axes | None = None,
    *,
    exposure: float = 1.0,
    level: float = 0.9,
    first: int = 0,
) -> Axes:
    """Draw the estimated rate for each count, with its interval and the raw rate.

    Parameters
    ----------
    prior
        A one-dimensional G.
    reference
        Another G, whose estimates are drawn too.
    ax
        The axes to draw on. By default they are pyplot's current ones.
    exposure
        The exposure at which counts are seen.
    level
        The coverage of the interval, such as 0.9.
    first
        The least count to show.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from online_eb import MixingDistribution, report
    >>> axes = report.plot_curve(MixingDistribution.gamma(2, 1), ax=Figure().add_subplot())
    >>> axes.lines[1].get_ydata()[:4].round(2).tolist()
    [1.0, 1.5, 2.0, 2.5]

    """
    ax = ready(ax)
    following = prior.predictive(exposure)
    least, typical, most = map(following.quantile, (0.001, 0.5, 0.998))
    least = max(least, first)
    most = max(most, least + 4)
    if prior.ceiling < np.inf:
        most = min(most, int(exposure * prior.ceiling))
        least = min(least, max(most - 4, 0))
    counts = _steps(least, most, typical, 60)
    counts = counts[counts <= exposure * prior.ceiling]
    low, high = np.array([prior.posterior(y, exposure).interval(level) for y in counts]).T
    ax.fill_between(
        counts, low, high, color=LEARNER, alpha=0.18, lw=0, label=f"{100 * level:g}% interval"
    )
    ax.plot(counts, counts / exposure, color=RAW, ls=":", label="raw count")
    dots = "o" if len(counts) < 25 else ""
    ax.plot(
        counts,
        prior.posterior_mean(counts, exposure),
        color=LEARNER,
        marker=dots,
        ms=3.5,
        label="learner",
    )
    if reference is not None:
        means = reference.posterior_mean(counts, exposure)
        ax.plot(counts, means, color=REFERENCE, ls="--", label="batch reference")
    if counts[-1] > _WIDE * max(typical, 4):
        _log_axis(ax, "x", linear_below=1)
        _log_axis(ax, "y", linear_below=1 / exposure)
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="count" if exposure == 1 else f"count at exposure {_short(exposure)}", ylabel="rate"
    )
    ax.set(xlim=counts[[0, -1]], ylim=(0 if least <= first else None, None))
    ax.legend(frameon=False, loc="upper left")
    return ax


def frequencies(
    prior: MixingDistribution, snapshot: Snapshot, coordinate: int = 0, truncated: bool = False
) -> tuple[Ints, Floats, Floats]:
    """Each bin's least count, and the records observed and expected in it. The last is open."""
    if snapshot.censored.any():
        raise InputError("a rootogram needs every count itself, and not a range")
    counts = snapshot.records.counts[:, coordinate]
    sizes = snapshot.frequencies
    ends = np.quantile(counts, [0.001, 0.5, 0.999], weights=sizes, method="inverted_cdf")
    least, typical, most = map(int, ends)
    starts = _steps(least, max(most, least + 3), typical, _MOST_BARS)
    bins = np.maximum(starts.searchsorted(counts, side="right") - 1, 0)
    exposures = snapshot.exposures
    logs = np.log(np.maximum(exposures, 1e-12 * exposures.max(initial=1e-100)))
    _, kinds = np.unique(np.floor(logs / max(np.ptp(logs) / 60, 0.02)), return_inverse=True)
    units = np.bincount(kinds, sizes)
    marginal = prior.marginal(coordinate)
    expected = np.zeros(len(starts))
    for size, exposure in zip(units, np.bincount(kinds, sizes * exposures) / units, strict=True):
        hidden = float(np.sum(prior.pmf(np.zeros(prior.dim), exposure))) if truncated else 0.0
        below = np.r_[hidden, marginal.count_cdf(starts[1:] - 1, exposure), 1]
        expected += size * np.maximum(np.diff(below), 0) / max(1 - hidden, 1e-12)
    return starts, np.bincount(bins, sizes, len(starts)).astype(float), expected


def plot_rootogram(
    prior: MixingDistribution,
    snapshot: Snapshot,
    ax: Axes | None = None,
    *,
    coordinate: int = 0,
    truncated: bool = False,
) -> Axes:
    """Draw how well a G explains the counts.

    The observed frequencies hang from the fitted ones, on a root scale. With a good fit, the bars
    end in the band around zero.

    Parameters
    ----------
    prior
        The G.
    snapshot
        The records, none of whose counts may be hidden.
    ax
        The axes to draw on. By default they are pyplot's current ones.
    coordinate
        Which of several counts to show.
    truncated
        Whether units with no event are missing from the records.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from online_eb import MixingDistribution, report
    >>> from online_eb.batch import Snapshot
    >>> snapshot = Snapshot.from_counts([0, 1, 2, 3], frequencies=[49, 25, 16, 10])
    >>> prior = MixingDistribution.gamma(1, 1)
    >>> axes = report.plot_rootogram(prior, snapshot, Figure().add_subplot())
    >>> [round(float(bar.get_y()), 1) for bar in axes.patches]
    [0.1, 0.0, -0.5, 0.4]

    """
    ax = ready(ax)
    starts, observed, expected = frequencies(prior, snapshot, coordinate, truncated)
    places = np.arange(len(starts))
    widths = _widths(starts, snapshot.records.counts[:, coordinate])
    tops = np.sqrt(expected / widths)  # per count, or a wider bin would look like a bump
    heights = np.sqrt(observed / widths)
    ax.bar(places, heights, bottom=tops - heights, color="#c5cbd3", label="observed")
    ax.plot(places, tops, "o-", color=LEARNER, ms=3, label="fitted")
    chance = 1 / np.sqrt(widths)
    ax.fill_between(places, -chance, chance, step="mid", color=REFERENCE, alpha=0.25, lw=0)
    ax.axhline(0, color="black", lw=0.8)
    labels = [_short(start) for start in starts[:-1]] + [f"{_short(starts[-1])}+"]
    step = -(-len(starts) // 8)
    clearance = 1 if step == 1 else (step + 1) // 2 + 1  # room for the last label
    shown = [*places[:-clearance:step], places[-1]]
    ax.set_xticks(shown, [labels[place] for place in shown])
    ax.use_sticky_edges = False
    if np.any(np.diff(starts) > 1):
        ax.set(xlabel="count (binned)", ylabel="√ units per count")
    else:
        ax.set(xlabel="count", ylabel="√ units")
    ax.legend(frameon=False)
    return ax


def plot_merging(
    history: Sequence[Comparison],
    ax: Axes | None = None,
    *,
    measure: Literal["hellinger", "regret"] = "hellinger",
) -> Axes:
    """Draw the distance between learner and reference against the number of records.

    A dotted line has the slope of the bound that the theory gives.

    Parameters
    ----------
    history
        A monitor's comparisons.
    ax
        The axes to draw on. By default they are pyplot's current ones.
    measure
        The distance to draw, "hellinger" or "regret".

    Returns
    -------
    The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from online_eb import MergingMonitor, NewtonPoissonEB, datasets, report
    >>> monitor = MergingMonitor(NewtonPoissonEB())
    >>> monitor.learn_many(datasets.PoissonMixture(seed=0).sample(1000).counts)
    >>> axes = report.plot_merging(monitor.history, Figure().add_subplot())
    >>> axes.lines[0].get_xdata().tolist()
    [250, 500, 1000]

    """
    ax = ready(ax)
    checks = sorted((check for check in history if getattr(check, measure)), key=lambda c: c.n)
    sizes = [check.n for check in checks]
    values, rates = (
        np.array([getattr(c, name) for c in checks]) for name in (measure, f"{measure}_rate")
    )
    ax.plot(sizes, values, "o-", color=LEARNER, ms=4, label="learner to reference")
    if len(checks) > 1:
        ax.plot(
            sizes,
            rates * values[0] / rates[0],
            ":",
            color=RAW,
            label="slope in theory",
        )
    if measure == "hellinger":
        alarms = [check.threshold or np.nan for check in checks]
        ax.plot(sizes, alarms, "_--", color=REFERENCE, ms=12, label="alarm")
    if checks:
        _log_axis(ax, "x")
        _log_axis(ax, "y")
    ax.set(xlabel="records", ylabel="Hellinger distance" if measure == "hellinger" else "regret")
    ax.legend(frameon=False)
    return ax


def plot_units(
    labels: Sequence[str], rates: ArrayLike, low: ArrayLike, high: ArrayLike, ax: Axes | None = None
) -> Axes:
    """Draw rates with their intervals, the first at the top.

    Parameters
    ----------
    labels
        The units' names.
    rates, low, high
        Their rates, and the ends of their intervals.
    ax
        The axes to draw on. By default they are pyplot's current ones.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from online_eb import report
    >>> axes = report.plot_units(["web", "db"], [3, 1], [2, 0.5], [4, 2], Figure().add_subplot())
    >>> [label.get_text() for label in axes.get_yticklabels()]
    ['web', 'db']

    """
    ax = ready(ax)
    places = np.arange(len(labels))
    ax.hlines(places, low, high, color=LEARNER, alpha=0.45, lw=3)
    ax.plot(rates, places, "o", color=LEARNER, ms=4)
    names = [label if len(label) <= 22 else f"{label[:21]}…" for label in labels]
    ax.set_yticks(places, names, parse_math=False)
    if np.max(rates) > _WIDE * np.min(rates):
        _log_axis(ax, "x")
    ax.set(xlabel="rate", ylim=(len(labels) - 0.5, -0.5))
    return ax


def plot_joint(
    prior: MixingDistribution, ax: Axes | None = None, *, pair: tuple[int, int] = (0, 1)
) -> Axes:
    """Draw two rates together, darker where more units are.

    Parameters
    ----------
    prior
        A G in several dimensions.
    ax
        The axes to draw on. By default they are pyplot's current ones.
    pair
        Which two coordinates to draw.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from online_eb import MixingDistribution, report
    >>> one = MixingDistribution.gamma(2, 1)
    >>> axes = report.plot_joint(MixingDistribution.product(one, one), Figure().add_subplot())
    >>> axes.get_xlabel(), axes.get_ylabel()
    ('rate 0', 'rate 1')

    """
    from matplotlib.colors import PowerNorm

    ax = ready(ax)
    edges = []
    draws = prior.sample(_DRAWS, 0)[:, list(pair)]
    for name, column in zip("xy", draws.T, strict=True):
        low, middle, high = np.quantile(column, [0.01, 0.5, 0.99])
        if high > _WIDE * middle:
            edges.append(np.geomspace(max(low, 1e-5 * high), high, 41))
            _log_axis(ax, name)
        else:
            edges.append(np.linspace(0 if low < high / 2 else low, high * 1.01 + 1e-100, 41))
    shares = np.histogramdd(draws, bins=edges)[0]
    ax.pcolormesh(*edges, shares.T, cmap="Blues", norm=PowerNorm(0.6), rasterized=True)
    ax.set(xlabel=f"rate {pair[0]}", ylabel=f"rate {pair[1]}")
    return ax


def ready(ax: Axes | None) -> Axes:
    """The axes to draw on, without their top and right edges."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _steps(least: int, most: int, typical: int, size: int) -> Ints:
    """At most about `size` counts: all of them, evenly spaced, or thinning out in a long tail."""
    most = min(most, MAX_COUNT)
    least = min(least, most - 1)
    if most - least < size or most <= 5 * typical:
        return np.arange(least, most + 1, -(-(most - least + 1) // size))
    return np.unique(np.rint(np.geomspace(least + 1, most + 1, size)).astype(np.int64) - 1)


def _widths(starts: Ints, counts: Floats) -> Floats:
    """How many counts each bin spans. The outer ones reach to the least and the most seen."""
    edges = np.append(starts, max(counts.max() + 1, 2 * starts[-1] - starts[-2])).astype(float)
    edges[0] = min(edges[0], counts.min())
    return np.diff(edges)


def _log_axis(ax: Axes, name: str, linear_below: float | None = None) -> None:
    from matplotlib.ticker import FuncFormatter

    scale: dict[str, Any] = {"value": "log"}
    if linear_below:
        scale = {
            "value": "symlog",
            "linthresh": 10 ** np.ceil(np.log10(linear_below)),
            "linscale": 0.4,
        }
    getattr(ax, f"set_{name}scale")(**scale)
    axis = getattr(ax, f"{name}axis")

    def minor(value: float, _: object) -> str:
        low, high = axis.get_view_interval()
        return _short(value) if high < 100 * low and f"{value:e}"[0] in "25" else ""

    axis.set_major_formatter(FuncFormatter(lambda value, _: _short(value)))
    axis.set_minor_formatter(FuncFormatter(minor))


def _short(value: float) -> str:
    for size, suffix in [(1e9, "G"), (1e6, "M"), (1e3, "k")]:
        if size <= value < 1e12:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"
