"""The step that `fit` and `merge` end with: a new model learns a summary, and is checked."""

from __future__ import annotations

from online_eb.batch.histogram import extras_for
from online_eb.jobs.compiling import compiling_the_sampler
from online_eb.jobs.files.runners import progress_bar
from online_eb.model.history import Summary
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.prior.readouts import MEAN_ONLY
from online_eb.records.snapshot import Snapshot


def teach(monitor: MergingMonitor, summary: Summary, check: bool) -> None:
    """Have a new monitor learn records whose order is gone."""
    extras = None
    has_ranges = monitor.schema.truncated
    if isinstance(summary, Snapshot):
        extras = extras_for(summary.records.counts, summary.frequencies)
        has_ranges = has_ranges or bool(summary.censored.any())
    with (
        compiling_the_sampler(check, extras, monitor.schema.has_trials, has_ranges),
        progress_bar("learning", summary.n) as bar,
    ):
        monitor.learn_summary(summary, bar.update)
        first = monitor.seen.basis.records[:1]
        monitor.path.prior.score(first, MEAN_ONLY)  # compiles while the sampler does
    monitor.reschedule()
    if check:
        monitor.check()
