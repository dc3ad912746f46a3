"""One function for each command: call a job, and say what happened."""

from __future__ import annotations

import dataclasses
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from online_eb.batch.totals import selector
from online_eb.cli import printing
from online_eb.covariates.adjusted import CovariateAdjusted
from online_eb.errors import InputError
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.io.sources import open_source
from online_eb.jobs import demo as demo_job
from online_eb.jobs import merging, warming
from online_eb.jobs.counts import counts_in_files, counts_in_stream
from online_eb.jobs.files.inputs import rereadable
from online_eb.jobs.files.job import output_path
from online_eb.jobs.files.targets import check_targets
from online_eb.jobs.fit import unit_tables
from online_eb.jobs.fit.compiling import compiling_the_sampler
from online_eb.jobs.fit.fitting import fit_files
from online_eb.jobs.predicting import predict_files
from online_eb.jobs.rows.scores import Scoring
from online_eb.jobs.stream import handover, streaming
from online_eb.messages import log
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.schedule import NEVER
from online_eb.newton.interface import RateModel
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB
from online_eb.persistence.models import open_saved
from online_eb.report.page import open_for_report, page_for, save_page
from online_eb.report.units import fading
from online_eb.storage.stores import Address, local, located
from online_eb.units.tracker import UnitTracker


def fit(args: Namespace) -> None:
    output = None if args.no_output else args.output or "-"
    check_targets([*args.files, *filter(None, [args.roster])], output, args.model, args.report)
    _check_rules(args.total)
    context = ReadContext(ReadOptions(**_read_options(args)))
    with compiling_the_sampler(not args.no_check), rereadable(args.files) as files:
        taken = _given(
            args.exposure, args.by, args.frequency, args.unit, args.time, *_covariates(args)
        )
        monitor = fit_files(
            files,
            _model(_named_counts(args) or counts_in_files(files, taken, context), args),
            output=output,
            frequency=args.frequency,
            level=args.level,
            above=args.above,
            fdr=args.fdr,
            per=args.per,
            skip_invalid=args.skip_invalid,
            check=not args.no_check,
            workers=args.workers,
            scheduler=args.scheduler,
            save_to=args.model,
            top_units=args.report is not None,
            events=args.events,
            roster=args.roster,
            notes=context.notes,
            **_read_options(args),
        )
    rows = printing.rows_summary(monitor.provenance, scored=output is not None and not args.unit)
    log.info(f"Learnt from {monitor.n:,} records{printing.of_units(monitor)}. {rows}")
    _log_half_life(monitor)
    _log_checks(monitor)
    if monitor.learner.truncated and not args.no_check:
        log.info(monitor.unseen(args.level).verdict)
    if args.report:
        _write(page_for(monitor, monitor.provenance, args.total, not args.no_check), args.report)


def stream(args: Namespace) -> None:
    if _covariates(args) and not args.start_from:
        raise InputError(
            "a stream does not learn coefficients: fit a model with --covariate and --model, and "
            "give that to --start-from"
        )
    state = local(args.state, "a state folder")
    taken = _given(args.exposure, args.by, args.unit, args.time)
    source = open_source(
        args.source,
        follow=args.follow,
        partitions=args.partitions,
        kafka_config=args.kafka_config,
        group=args.group,
        skip_lost=args.skip_lost,
        schema_registry=args.schema_registry,
        message_fields=taken,
        **_read_options(args),
    )
    with source:
        source.exclude(state, *([Path(args.output)] if args.output else []))
        if args.start_from:
            monitor = _handed_over(args, state)
        else:
            counts = _named_counts(args) or counts_in_stream(source, state, taken)
            monitor = MergingMonitor(_model(counts, args, memory=args.memory))
        monitor.every = NEVER if args.no_check else args.check_every
        monitor.background = True
        monitor = streaming.stream(
            source,
            monitor,
            state,
            output=None if args.no_output else args.output or "-",
            level=args.level,
            above=args.above,
            per=args.per,
            checkpoint_every=args.checkpoint_every,
            checkpoint_seconds=args.checkpoint_seconds,
            new_output=args.new_output,
            kafka_config=args.kafka_config,
            events=args.events,
            window=args.window,
            lateness=args.lateness,
            forget_after=args.forget_after,
            idle_seconds=args.idle_seconds,
            flush=args.flush,
            alert=args.alert,
            alert_on=args.alert_on,
            metrics_port=args.metrics_port,
        )
    learnt = (
        f"{monitor.n:,} {'window counts' if args.window else 'records'}{printing.of_units(monitor)}"
    )
    log.info(f"Stopped with {learnt} learnt and {monitor.n_skipped:,} rejected in all.")
    _log_half_life(monitor)
    _log_notes(monitor)


def predict(args: Namespace) -> None:
    output = args.output or "-"
    check_targets([*args.files, args.model], output_path(output))
    saved = open_saved(args.model)
    model = saved.unmonitored
    tracker = model.tracker
    scoring = Scoring(
        args.level,
        args.above,
        args.fdr,
        forecasts=tracker is not None,
        baseline=model.adjuster is not None,
        per=args.per,
    )
    own = model.schema
    if args.count and len(args.count) != len(own.counts):
        raise InputError(f"the model needs one --count for each of {own.counts}")
    if args.by and not own.by:
        raise InputError("the model has no groups, so --by has no use")
    if (args.unit and not own.unit) or (args.time and not own.time):
        raise InputError("--unit and --time are only for a model that was made with them")
    schema = dataclasses.replace(
        own,
        counts=tuple(args.count or own.counts),
        exposure=args.exposure or own.exposure,
        by=args.by or own.by,
        unit=args.unit or own.unit,
        time=args.time or own.time,
        truncated=own.truncated and tracker is None,
        optional_counts=tracker is not None,
    )
    found = predict_files(
        args.files,
        model,
        schema,
        scoring,
        ReadOptions(**_read_options(args)),
        output=output,
        skip_invalid=args.skip_invalid,
        workers=args.workers,
        scheduler=args.scheduler,
    )
    log.info(printing.rows_summary(found, scored=True))


def units(args: Namespace) -> None:
    output = args.output or "-"
    check_targets([args.path], output_path(output))
    scoring = Scoring(args.level, args.above, args.fdr, per=args.per)
    saved = open_saved(args.path)
    tracker = saved.model.tracker
    if tracker is None:
        raise InputError(f"{saved.path} was made without --unit, so it keeps no table of units")
    scoring, _ = unit_tables.with_cutoffs(tracker, scoring)
    unit_tables.write_units(tracker, scoring, output, args.top)


def show(args: Namespace) -> None:
    saved = open_saved(args.path)
    printing.print_model(saved, _per(args, saved.sections.get("scoring", {})), args.json)


def total(args: Namespace) -> None:
    _check_rules(args.rules)
    saved = open_saved(args.path)
    monitor = saved.monitor
    if monitor is None:
        raise InputError(
            f"{saved.path} was saved without a monitor, so it has no units to sum over"
        )
    per = _per(args, monitor.provenance.scoring)
    if monitor.adjuster is not None:
        per = 1.0
        log.warning("With covariates, a total rate is a sum of multiples of the units' baselines.")
    totals = {rule: monitor.total(rule, args.level, args.periods).per(per) for rule in args.rules}
    if not all(sums.converged for sums in totals.values()):
        log.warning("The sampler's chains mixed poorly, so the intervals are rough.")
    printing.print_totals(totals, monitor.schema.counts, args.json)


def report(args: Namespace) -> None:
    output = None if args.output in (None, "-") else located(args.output)
    if output is None and sys.stdout.isatty():
        output = Path("report.html")
    check_targets([args.path, *args.rows], output)
    model, provenance = open_for_report(args.path)
    saved = provenance.scoring
    per = _per(args, saved)
    if saved.get("above") is not None:
        saved["above"] *= per / saved.get("per", 1.0)
    saved["per"] = per
    if args.rows and model.tracker is None:  # a tracker knows its top units
        found = predict_files(
            args.rows,
            model.adjuster or model.learner,
            model.schema,
            Scoring.as_saved(saved, model),
            ReadOptions(**_read_options(args)),
            output=None,
            skip_invalid=True,
        )
        provenance.row_stats.top = found.row_stats.top
    _write(page_for(model, provenance, args.total, not args.no_check), output)


def merge(args: Namespace) -> None:
    check_targets(args.paths, args.model)
    monitor = merging.merge(args.paths, check=not args.no_check)
    monitor.save(args.model)
    log.info(f"Merged {monitor.n:,} records into {located(args.model)}.")
    _log_checks(monitor)


def demo(args: Namespace) -> None:
    folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp())
    target = args.report or folder / "online-eb-demo.html"
    check_targets([], target)
    log.info("Learning; a first run compiles the kernels, which takes a moment.")
    if args.stream:
        monitor, alerts = demo_job.run_stream(check=not args.no_check)
        printing.print_stream_demo(monitor, alerts)
    else:
        monitor, errors = demo_job.run(check=not args.no_check)
        printing.print_demo(monitor, errors)
    _write(page_for(monitor, monitor.provenance, [], not args.no_check), target)


def warm_up(args: Namespace) -> None:
    log.info("Compiling every kernel, which takes a minute or two the first time.")
    log.info(f"The compiled kernels are in {warming.warm_up()}.")


def _named_counts(args: Namespace) -> Sequence[str] | None:
    if args.events and args.count:
        raise InputError("with --events each row is one event, so there is no --count to name")
    return ["count"] if args.events else args.count


def _handed_over(args: Namespace, state: Path) -> MergingMonitor:
    """The model's own columns and settings stand, but for those that flags give."""
    model = handover.starting_model(args.start_from, state)
    if _covariates(args) and set(_covariates(args)) != set(model.schema.covariates):
        raise InputError(f"the model's covariates are {list(model.schema.covariates)}")
    return handover.adapted(
        model,
        _named_counts(args),
        exposure=args.exposure,
        by=args.by,
        memory=args.memory,
        truncated=args.truncated or None,
        refine=False if args.no_refine else None,
        unit=args.unit,
        time=args.time,
        half_life=args.half_life,
    )


def _model(counts: Sequence[str], args: Namespace, **more: Any) -> RateModel:
    learner: RateModel = _learner(counts, args, **more)
    if _covariates(args):
        learner = CovariateAdjusted(learner, _covariates(args), args.category)
    if args.unit is not None:
        return UnitTracker(learner, args.unit, args.time, args.half_life or "auto")
    if args.time or args.half_life:
        raise InputError("--time and --half-life need --unit, to say whose past is to fade")
    return learner


def _learner(counts: Sequence[str], args: Namespace, **more: Any) -> Learner:
    options = {"by": args.by, "truncated": args.truncated, "refine": not args.no_refine, **more}
    if len(counts) > 1:
        return JointNewtonPoissonEB(tuple(counts), args.exposure, **options)
    return NewtonPoissonEB(counts[0], args.exposure, **options)


def _covariates(args: Namespace) -> list[str]:
    return [*args.covariate, *args.category]


def _per(args: Namespace, saved: dict[str, Any]) -> float:
    """The scale that the flag gives, or else the one that the model was made with."""
    return Scoring(per=saved.get("per", 1.0) if args.per is None else args.per).per


def _given(*columns: str | None) -> list[str]:
    return [name for name in columns if name]


def _read_options(args: Namespace) -> dict[str, Any]:
    names = "encoding", "decimal", "sheet", "keep_total", "delimiter", "no_header", "suppressed"
    return {name: getattr(args, name) for name in names}


def _check_rules(rules: Sequence[str]) -> None:
    """Refuse a bad rule before any work is done."""
    for rule in rules:
        selector(rule)


def _log_checks(monitor: MergingMonitor) -> None:
    for check in monitor.history:
        log.info(check.verdict)
    _log_notes(monitor)


def _log_half_life(monitor: MergingMonitor) -> None:
    if monitor.tracker is not None and monitor.tracker.half_life == "auto" and monitor.n:
        log.info(fading(monitor.tracker))


def _log_notes(monitor: MergingMonitor) -> None:
    for note in monitor.notes():
        log.warning("Note: %s", note)


def _write(page: str, path: Address | None) -> None:
    if path is None:
        sys.stdout.buffer.write(page.encode(errors="replace"))
        return
    save_page(page, path)
    log.info(f"The report is in {located(path)}.")
