"""The HTML report, and each of its plots as a function of matplotlib axes."""

from online_eb.report.page import render_report, write_report
from online_eb.report.plots import (
    plot_curve,
    plot_joint,
    plot_merging,
    plot_prior,
    plot_rootogram,
    plot_units,
)

__all__ = [
    "plot_curve",
    "plot_joint",
    "plot_merging",
    "plot_prior",
    "plot_rootogram",
    "plot_units",
    "render_report",
    "write_report",
]
