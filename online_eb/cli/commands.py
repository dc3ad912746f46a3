"""One function for each command: call a job, and say what happened."""

from __future__ import annotations

import dataclasses
import json
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from online_eb import archive
from online_eb.batch.totals import selector
from online_eb.errors import InputError
from online_eb.io import log
from online_eb.io.batches import Columns
from online_eb.io.models import open_saved
from online_eb.io.rows import Reading
from online_eb.io.sources import open_source
from online_eb.jobs import demo as demo_job
from online_eb.jobs import merging, streaming
from online_eb.jobs.files import Job, check_targets, checked_scoring
from online_eb.jobs.inputs import find_count, pieces_of
from online_eb.jobs.opening import count_for
from online_eb.jobs.runners import open_runner
from online_eb.jobs.scores import Scoring
from online_eb.limits import MAX_RECORDS
from online_eb.monitor import MergingMonitor
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB
from online_eb.report.findings import number
from online_eb.report.page import page_for, save_page, saved_tally


def fit(args: Namespace) -> None:
    output, reading = _output(args), Reading(**_reading(args))
    check_targets(args.files, output, args.model, args.report)
    scoring = checked_scoring(args.level, args.above, args.fdr)
    list(map(selector, args.total))
    with pieces_of(args.files) as pieces, open_runner(args.workers, args.scheduler) as runner:
        taken = list(filter(None, [args.exposure, args.by, args.frequency]))
        learner = _learner(args.count or [find_count(pieces, taken, reading)], args)
        job = Job(pieces, Columns.of(learner, args.frequency), reading, args.skip_invalid, runner)
        monitor = job.fit(learner, check=not args.no_check)
        scoring = job.with_cutoffs(learner, scoring, args.fdr)
        if args.model:
            archive.write(args.model, monitor._document() | job.sections)
        if not args.no_output:
            job.score(learner, scoring, output)
        elif args.report:
            job.rank(learner, scoring)
    log.info(f"Learnt from {monitor.n:,} records. {_tally(job, scored=not args.no_output)}")
    for check in monitor.history:
        log.info(check.verdict)
    if args.truncated and not args.no_check:
        log.info(monitor.unseen(args.level).verdict)
    if args.report:
        _write(
            page_for(monitor, job.sections, job.tally, args.total, not args.no_check), args.report
        )


def stream(args: Namespace) -> None:
    kafka = {
        name: getattr(args, name) for name in ("partitions", "kafka_config", "group", "skip_lost")
    }
    output = None if args.no_output else args.output or "-"
    with open_source(args.source, follow=args.follow, **_reading(args), **kafka) as source:
        taken = list(filter(None, [args.exposure, args.by]))
        counts = args.count or count_for(source, args.state, taken)
        every = MAX_RECORDS if args.no_check else args.check_every
        monitor = streaming.stream(
            source,
            MergingMonitor(
                _learner(counts, args, memory=args.memory), every=every, background=True
            ),
            args.state,
            output=output,
            level=args.level,
            above=args.above,
            checkpoint_every=args.checkpoint_every,
            checkpoint_seconds=args.checkpoint_seconds,
            new_output=args.new_output,
            kafka_config=args.kafka_config,
        )
    log.info(
        f"Stopped with {monitor.n:,} records learnt and {monitor.n_skipped:,} rejected in all."
    )


def predict(args: Namespace) -> None:
    output = _output(args)
    check_targets([*args.files, args.model], output)
    scoring = checked_scoring(args.level, args.above, args.fdr)
    learner = open_saved(args.model).learner
    own = Columns.of(learner)
    if args.count and len(args.count) != len(own.counts):
        raise InputError(f"the model needs one --count for each of {own.counts}")
    if args.by and not own.by:
        raise InputError("the model has no groups, so --by has no use")
    named = tuple(args.count or own.counts), args.exposure or own.exposure, args.by or own.by
    with pieces_of(args.files) as pieces, open_runner(args.workers, args.scheduler) as runner:
        columns = Columns(*named, truncated=own.truncated)
        job = Job(pieces, columns, Reading(**_reading(args)), args.skip_invalid, runner)
        job.score(learner, job.with_cutoffs(learner, scoring, args.fdr), output)
    log.info(_tally(job))


def show(args: Namespace) -> None:
    saved = open_saved(args.path)
    learner, history = saved.learner, saved.monitor._finished() if saved.monitor else []
    prior = learner.prior
    summary = {
        "model": type(learner).__name__,
        "count": learner.on,
        "exposure": learner.exposure,
        "n": learner.n,
        "rejected": learner.n_skipped,
        "mean_rate": np.asarray(prior.mean).tolist(),
        "median_rate": np.asarray(prior.quantile(0.5)).tolist(),
        "interval_90": np.asarray(prior.interval(0.9)).T.tolist(),
    }
    optional = {
        "by": learner.by,
        "groups": len(learner._recursion.groups.rows) or None,
        "memory": learner.memory,
        "truncated": learner.truncated or None,
        **saved.sections.get("scoring", {}),
        "read": sorted(saved.sections.get("origins", {}).values())[:100] or None,
    }
    summary |= {name: value for name, value in optional.items() if value is not None}
    verdicts = [check.verdict for check in history]
    if learner.truncated and saved.monitor and saved.monitor.snapshot.n:
        unseen = saved.monitor.unseen()
        verdicts.append(unseen.verdict)
        summary |= {"unseen": dataclasses.asdict(unseen)} if args.json else {}
    if args.json:
        print(json.dumps(summary | {"checks": list(map(dataclasses.asdict, history))}))
    else:
        print(*(f"{name:<12} {value}" for name, value in summary.items()), *verdicts, sep="\n")


def total(args: Namespace) -> None:
    list(map(selector, args.rules))
    if (monitor := open_saved(args.path).monitor) is None:
        raise InputError(f"{args.path} was saved without a monitor, so it has no units to sum over")
    totals = {rule: monitor.total(rule, args.level, args.periods) for rule in args.rules}
    if not monitor._posterior()._wide.converged:
        log.warning("The sampler's chains mixed poorly, so the intervals are rough.")
    if args.json:
        print(json.dumps([{"rule": rule, **vars(sums)} for rule, sums in totals.items()]))
        return
    for rule, sums in totals.items():
        columns = zip(*map(np.atleast_1d, dataclasses.astuple(sums)[1:]), strict=True)
        for name, values in zip(Columns.of(monitor.model).counts, columns, strict=True):
            seen, *ends = map(number, values)
            ranges = "total rate {} ({} to {}); next count {} ({} to {})".format(*ends)
            print(f"{rule}: {sums.units:,} units with {seen} {name} in all; {ranges}")


def report(args: Namespace) -> None:
    output = _output(args) or (Path("report.html") if sys.stdout.isatty() else None)
    check_targets([args.path, *args.rows], None, output)
    saved, tally = open_saved(args.path), saved_tally(args.path)
    if args.rows:
        with pieces_of(args.rows) as pieces:
            job = Job(pieces, Columns.of(saved.learner), Reading(**_reading(args)), True)
            scoring = saved.sections.get("scoring", {})
            job.rank(saved.learner, Scoring(scoring.get("level", 0.9), scoring.get("above")))
        tally.top = job.tally.top
    _write(page_for(saved.model, saved.sections, tally, args.total, not args.no_check), output)


def merge(args: Namespace) -> None:
    check_targets(args.paths, None, args.model)
    monitor, sections = merging.merged(args.paths, check=not args.no_check)
    archive.write(args.model, monitor._document() | sections)
    log.info(f"Merged {monitor.n:,} records into {args.model}.")
    for check in monitor.history:
        log.info(check.verdict)


def demo(args: Namespace) -> None:
    folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp())
    target = args.report or folder / "online-eb-demo.html"
    check_targets([], None, target)
    log.info("Learning; a first run compiles the kernels, which takes a moment.")
    model, tally, errors = demo_job.run(check=not args.no_check)
    print(f"Doctor visits of {model.n:,} people in the RAND Health Insurance Experiment")
    print("(public domain, through statsmodels).\n")
    print("visits in year 1   estimated rate   90% interval")
    counts = [0, 1, 2, 5, 10, 20]
    for count, (rate, low, high) in zip(counts, model.score_many(counts), strict=True):
        print(f"{count:>16} {rate:>16.2f}   {low:.2f} to {high:.2f}")
    print("\nError in predicting year 2 (RMSE, lower is better)")
    for name, error in errors.items():
        print(f"  {name:<12} {error:.3f}")
    for check in model.history:
        print(f"\n{check.verdict}", flush=True)
    _write(page_for(model, {}, tally, [], not args.no_check), target)


def _learner(counts: Sequence[str], args: Namespace, **more: Any) -> Learner:
    options = {"by": args.by, "truncated": args.truncated, **more}
    if len(counts) > 1:
        return JointNewtonPoissonEB(tuple(counts), args.exposure, **options)
    return NewtonPoissonEB(counts[0], args.exposure, **options)


def _reading(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("encoding", "decimal", "sheet", "keep_total")}


def _output(args: Namespace) -> Path | None:
    return None if args.output in (None, "-") else Path(args.output)


def _write(page: str, path: Path | None) -> None:
    if path is None:
        sys.stdout.buffer.write(page.encode(errors="replace"))
        return
    save_page(page, path)
    log.info(f"The report is in {path}.")


def _tally(job: Job, scored: bool = True) -> str:
    tally = job.tally
    text = (
        f"{'Scored' if scored else 'Used'} {tally.rows - tally.empty - tally.invalid:,} of "
        f"{tally.rows:,} rows; {tally.empty:,} had an empty count "
        f"and {tally.invalid:,} were invalid."
    )
    flagged = job.sections.get("scoring", {}).get("flagged")
    return text + (f" Flagged {' and '.join(f'{n:,}' for n in flagged)}." if flagged else "")
