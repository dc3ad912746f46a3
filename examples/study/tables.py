"""The study's results as Markdown."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from experiments import DEFAULT, NEAL, PAPER, PLAIN, POINTS, Result

from online_eb import NewtonPoissonEB

SIZES = (50, 100, 200, 400)


def markdown(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def grid_tables(spreads: dict[tuple[str, int], np.ndarray]) -> tuple[str, str]:
    """Where the published values fall among ours: in short, and value by value."""
    with Path(__file__).with_name("published.csv").open() as file:
        _, *published = csv.reader(file)
    rows, outside, ranks = [], [], []
    for prior, n, measure, *values in published:
        row = [prior, n, measure]
        draws = spreads[prior, int(n)][int(measure == "E-regret")]
        for points, value, ours in zip(POINTS, map(float, values), draws, strict=True):
            ranks.append(np.mean(ours < value))
            low, middle, high = np.quantile(ours, [0.025, 0.5, 0.975])
            row.append(f"{middle:.3f} ({low:.3f} to {high:.3f}); {value:.3f} at {ranks[-1]:.0%}")
            if not low <= value <= high:
                where = f"{ranks[-1]:.1%}" + " (beyond every seed)" * (ranks[-1] in (0, 1))
                outside.append(
                    [prior, n, measure, points, value, f"{low:.3f} to {high:.3f}", where]
                )
        rows.append(row)
    title = f"{len(outside)} of {len(ranks)} published values are outside our central 95%"
    header = ["prior", "n", "measure"]
    summary = markdown(title, [*header, "points", "published", "ours", "percentile"], outside)
    title = "Grid sizes: our median (central 95%); the published value at its percentile"
    return summary, markdown(title, [*header, *POINTS], rows)


def values(results: Sequence[Result], field: str, **wanted: object) -> list[float]:
    """One field of the results that match."""
    matching = (r for r in results if all(getattr(r, k) == v for k, v in wanted.items()))
    return [getattr(result, field) for result in matching]


def distinct(results: Sequence[Result], field: str, **wanted: object) -> list:
    return list(dict.fromkeys(values(results, field, **wanted)))


def regrets(results: Sequence[Result]) -> str:
    """Every method at a few sizes."""
    methods = [method for method in distinct(results, "method") if method != NEAL]
    rows = []
    for dim in (1, 2):
        sizes = distinct(results, "n", dim=dim)
        for prior in distinct(results, "prior"):
            for n in [n for n in sizes if n in (200, 8000, 10**6)]:
                case = {"prior": prior, "dim": dim, "n": n}
                medians = [
                    np.median(values(results, "to_oracle", **case, method=m)) for m in methods
                ]
                cells = [f"**{m:.2g}**" if m == min(medians) else f"{m:.2g}" for m in medians]
                rows.append([dim, prior, f"{n:,}", *cells])
    title = "Mean squared distance from the oracle's estimates, median over seeds"
    return markdown(title, ["d", "prior", "n", *methods], rows)


def slopes(results: Sequence[Result]) -> str:
    """How fast each learner merges with the DP, beside the slope of the theorem's bound."""
    rows = []
    for dim in (1, 2):
        sizes = np.array(distinct(results, "n", dim=dim))
        logs = np.log(sizes)
        ours = NewtonPoissonEB().gamma
        for method, gamma in {PAPER: (0.99, 1)[dim - 1], PLAIN: ours, DEFAULT: ours}.items():
            bound = 1 / logs if gamma == 1 else sizes ** (gamma - 1.0)
            curves = {"theorem": (np.sqrt(bound), bound * logs / np.log(logs))}
            for prior in distinct(results, "prior"):
                case = {"prior": prior, "dim": dim, "method": method}
                curves[prior] = tuple(
                    [np.median(values(results, field, **case, n=n)) for n in sizes]
                    for field in ("hellinger_to_dp", "to_dp")
                )
            fitted = [np.polyfit(logs, np.log(pair).T, 1)[0] for pair in curves.values()]
            rows.append([dim, method, *(f"{a:+.2f} / {b:+.2f}" for a, b in fitted)])
    title = "Merging: slopes of log Hellinger distance / log regret against log n"
    return markdown(title, ["d", "learner", *curves], rows)
