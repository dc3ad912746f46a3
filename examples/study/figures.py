"""The paper's three kinds of figure, for one prior and dimension."""

from pathlib import Path

import numpy as np
from experiments import DEFAULT, DP, NEAL, PAPER, PLAIN, Result, Run
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tables import distinct, values

COLOURS = {
    "oracle": "black",
    PAPER: "tab:blue",
    NEAL: "tab:red",
    DP: "tab:orange",
    PLAIN: "tab:olive",
    DEFAULT: "tab:green",
    "NPMLE": "tab:purple",
    "gamma-Poisson": "tab:brown",
    "Robbins": "tab:gray",
}


def save_all(runs: list[Run], stem: Path) -> None:
    results = [result for run in runs for result in run.results]
    costs = {
        "e_regret": "E-regret",
        "to_oracle": "mean squared distance from the oracle",
        "units": "computational units",
        "seconds": "CPU seconds",
    }
    merging = {
        "to_dp": "E-regret against the DP",
        "hellinger_to_dp": "Hellinger distance to the DP",
    }
    made = {
        "estimates": estimates([run.picture for run in runs if run.picture]),
        "costs": against_n(results, costs, distinct(results, "method")),
        "merging": against_n(results, merging, [PAPER, PLAIN, DEFAULT]),
    }
    for kind, figure in made.items():
        figure.suptitle(f"{results[0].prior} prior, d = {results[0].dim}")
        figure.savefig(f"{stem}-{kind}.png", dpi=90)


def panels(number: int, columns: int) -> tuple[Figure, list[Axes]]:
    columns = min(columns, number)
    rows = -(-number // columns)
    figure = Figure((4.4 * columns, 3.5 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(number)]


def estimates(pictures: list) -> Figure:
    """True rates in grey, and estimates against the count. With two counts, the first of them."""
    figure, axes = panels(len(pictures), 4)
    for ax, (sample, found) in zip(axes, pictures, strict=True):
        n, style = len(sample.counts), "o-" if sample.counts.ndim == 1 else "."
        counts, rates = sample.counts.reshape(n, -1)[:, 0], sample.rates.reshape(n, -1)[:, 0]
        _, rows = np.unique(sample.counts, axis=0, return_index=True)
        ax.plot(counts, rates, ".", color="0.8", ms=3, label="true rate")
        for name in (PAPER, NEAL, DEFAULT, "oracle"):
            ax.plot(
                counts[rows], found[name][rows, 0], style, ms=3, color=COLOURS[name], label=name
            )
        if counts.max() > 40:
            ax.set(xscale="symlog", yscale="symlog", xlim=(0, None), ylim=(0, None))
        ax.set(title=f"n = {n:,}", xlabel="count", ylabel="rate")
    axes[0].legend(fontsize=8)
    return figure


def against_n(results: list[Result], fields: dict[str, str], methods: list[str]) -> Figure:
    """Medians over seeds, with the quartiles shaded."""
    figure, axes = panels(len(fields), 2)
    for ax, (field, label) in zip(axes, fields.items(), strict=True):
        for method in methods:
            sizes = distinct(results, "n", method=method)
            draws = [values(results, field, method=method, n=n) for n in sizes]
            low, middle, high = np.array([np.quantile(d, [0.25, 0.5, 0.75]) for d in draws]).T
            ax.plot(sizes, middle, "o-", ms=3, color=COLOURS[method], label=method)
            ax.fill_between(sizes, low, high, color=COLOURS[method], alpha=0.15, lw=0)
        ax.set(xscale="log", yscale="log", xlabel="n", ylabel=label)
        if field == "e_regret":  # by chance it can be negative
            ax.set_yscale("symlog", linthresh=1e-3)
            ax.autoscale()
    axes[0].legend(fontsize=8)
    return figure
