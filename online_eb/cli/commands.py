"""One function for each command: call a job, and say what happened."""

from __future__ import annotations

import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Sequence, Set
from pathlib import Path
from typing import Any

from online_eb import options
from online_eb.batch.totals import selector
from online_eb.cli import printing
from online_eb.covariates.adjusted import CovariateAdjusted
from online_eb.errors import InputError
from online_eb.io.conditions import conditions_in
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.io.sources import open_source
from online_eb.jobs import demo as demo_job
from online_eb.jobs import merging, warming
from online_eb.jobs.backtest import backtesting
from online_eb.jobs.compiling import compiling_the_sampler, say_if_first_run
from online_eb.jobs.counts import counts_in_files, counts_in_stream
from online_eb.jobs.files.inputs import rereadable
from online_eb.jobs.files.job import output_path
from online_eb.jobs.files.targets import check_targets
from online_eb.jobs.fit.fitting import fit_files
from online_eb.jobs.fit.unit_tables import UnitRows
from online_eb.jobs.predicting import predict_files, top_rows
from online_eb.jobs.rows.counting import Counting
from online_eb.jobs.rows.scores import Scoring, scale_of
from online_eb.jobs.stream import handover, streaming
from online_eb.messages import log
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.provenance import Provenance
from online_eb.monitoring.schedule import NEVER
from online_eb.newton.binomial import NewtonBinomialEB
from online_eb.newton.joint import JointNewtonPoissonEB
from online_eb.newton.learner import Learner
from online_eb.newton.single import NewtonPoissonEB
from online_eb.persistence.models import latest_checkpoint, load, open_saved
from online_eb.records.keys import ONE_SERIES, fields_of
from online_eb.report.page import open_for_report, page_for, save_page
from online_eb.report.units import fading, how_units_vary, of_units
from online_eb.storage.stores import Address, Location, local, located
from online_eb.units.tracker import UnitTracker, half_life_options, season_options


def fit(args: Namespace) -> None:
    output = None if args.no_output else args.output or "-"
    check_targets([*args.files, *filter(None, [args.roster])], output, args.model, args.report)
    _check_rules(args.total)
    options.check(_options_in(args))
    context = ReadContext(ReadOptions(**_read_options(args)))
    say_if_first_run()
    compiling = compiling_the_sampler(not args.no_check, has_trials=bool(args.trials))
    with compiling, rereadable(args.files) as files:
        monitor = fit_files(
            files,
            _model_for(files, args, context),
            output=output,
            check=not args.no_check,
            save_to=args.model,
            top_units=args.report is not None,
            notes=context.notes,
            **_values(args, "frequency events roster skip_invalid workers scheduler"),
            **_counting(args),
            **_values(args, "level above below fdr per next_count next_exposure digits"),
            **_read_options(args),
        )
    rows = monitor.provenance.rows_summary(scored=output is not None and not args.unit)
    log.info(f"Learnt from {monitor.n:,} records{of_units(monitor)}. {rows}")
    _log_units(monitor)
    _log_checks(monitor)
    if monitor.schema.truncated and not args.no_check:
        log.info(monitor.unseen(args.level).verdict)
    if args.report:
        _write(page_for(monitor, monitor.provenance, args.total, not args.no_check), args.report)


def stream(args: Namespace) -> None:
    if not args.start_from:
        _take_for_one_series(args)
        options.check(_options_in(args))
    state = local(args.state, "a state folder")
    if _repeats_a_key(args) and (earlier := _state_from_before_keys(state)):
        _keep_single_keys(args, earlier)
    taken = _columns(args)
    source = open_source(
        args.source,
        message_fields=[
            *taken,
            *(test.column for test in conditions_in(args.count_if, "count_if")),
        ],
        **_values(args, "follow partitions kafka_config group skip_lost schema_registry key_type"),
        **_read_options(args),
    )
    say_if_first_run()
    has_ranges = bool(args.truncated or args.suppressed)
    with source, compiling_the_sampler(not args.no_check, True, bool(args.trials), has_ranges):
        source.exclude(state, *([Path(args.output)] if args.output else []))
        if args.start_from:
            monitor = _handed_over(args, state)
        else:
            counts = _named_counts(args) or counts_in_stream(source, state, taken)
            monitor = MergingMonitor(_model(counts, args, memory=args.memory))
        if monitor.fleet is not None:
            monitor.incidents = None  # only this run's flag asks for them
        monitor.every = NEVER if args.no_check else args.check_every
        monitor.background = True
        monitor = streaming.stream(
            source,
            monitor,
            state,
            output=None if args.no_output else args.output or "-",
            **_values(args, "level above below per digits alert alert_on"),
            **_values(args, "incidents alertmanager new_output kafka_config metrics_port"),
            **_values(args, "events window lateness forget_after idle_seconds flush skip_invalid"),
            **_values(args, "reset_clock checkpoint_every checkpoint_seconds"),
            **_counting(args),
        )
    learnt = f"{monitor.n:,} {'window counts' if args.window else 'records'}{of_units(monitor)}"
    log.info(f"Stopped with {learnt} learnt and {monitor.n_skipped:,} rejected in all.")
    _log_units(monitor)
    _log_notes(monitor)


def predict(args: Namespace) -> None:
    output = args.output or "-"
    check_targets([args.model], output_path(output))
    model = load(args.model)
    _keep_single_keys(args, model)
    columns = _values(args, "count exposure trials by unit time timezone time_format")
    others = _values(args, "level above below fdr per next_count next_exposure digits")
    others |= _values(args, "skip_invalid workers scheduler") | _counting(args)
    predict_files(args.files, model, output=output, **columns, **others, **_read_options(args))


def backtest(args: Namespace) -> None:
    options.check(_options_in(args) | {"fit"})
    context = ReadContext(ReadOptions(**_read_options(args)))
    with rereadable(args.files) as files:
        result = backtesting.backtest(
            files,
            _model_for(files, args, context),
            notes=context.notes,
            **_values(args, "periods seed level frequency events roster"),
            **_counting(args),
            **_values(args, "skip_invalid workers scheduler"),
            **_read_options(args),
        )
    printing.print_backtest(result, args.json)


def units(args: Namespace) -> None:
    output = args.output or "-"
    check_targets([args.path], output_path(output))
    saved = open_saved(args.path)
    model = saved.model
    if model.fleet is None:
        raise InputError(f"{saved.path} was made without --unit, so it keeps no table of units")
    rows = UnitRows(Provenance(), args.top)
    asked = _values(args, "level above below fdr next_count next_exposure digits")
    scoring = Scoring(**asked, per=scale_of(model, args.per))
    rows.score(model, rows.with_cutoffs(model, scoring), rank=False, output=output)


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
    for sentence in options.fallbacks(monitor.options | {"total"}).values():
        log.warning(sentence)
    if monitor.path.baselines:  # its rates are factors, which have no scale
        per = 1.0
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
    for side in ("above", "below"):
        if saved.get(side) is not None:
            saved[side] *= per / saved.get("per", 1.0)
    saved["per"] = per
    if args.rows and model.fleet is None:  # a fleet knows its top units
        read_options = ReadOptions(**_read_options(args))
        provenance.row_stats.top = top_rows(args.rows, model, Scoring.as_saved(saved), read_options)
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
    say_if_first_run()
    if args.stream:
        monitor, incidents = demo_job.run_stream(check=not args.no_check)
        printing.print_stream_demo(monitor, incidents)
    else:
        monitor, errors = demo_job.run(check=not args.no_check)
        printing.print_demo(monitor, errors)
    _write(page_for(monitor, monitor.provenance, [], not args.no_check), target)


def warm_up(args: Namespace) -> None:
    log.info("Compiling every kernel, which takes a minute or two the first time.")
    log.info(f"The compiled kernels are in {warming.warm_up()}.")


def _named_counts(args: Namespace) -> Sequence[str] | None:
    return ["count"] if args.events or args.count_if else args.count


def _take_for_one_series(args: Namespace) -> None:
    if args.unit is None and args.window and args.time:
        args.unit = ONE_SERIES


def _handed_over(args: Namespace, state: Path) -> MergingMonitor:
    """Open the model to start from. Its columns and settings stand, unless flags give others."""
    model = handover.starting_model(args.start_from, state)
    if _covariates(args) and set(_covariates(args)) != set(model.schema.covariates):
        raise InputError(f"the model's covariates are {list(model.schema.covariates)}")
    if model.schema.unit is None:
        _take_for_one_series(args)
    own = Counting.of(args.events, **_counting(args)).of_model(model.options) - {"incidents"}
    options.check(_options_in(args, own), fixed=own)
    if args.trials and not model.schema.has_trials:
        raise InputError("--trials is only for a model that was made with it")
    _keep_single_keys(args, model)
    return handover.adapted(
        model,
        _named_counts(args),
        exposure=args.exposure or args.trials,
        by=args.by,
        memory=args.memory,
        truncated=args.truncated or None,
        refine=False if args.no_refine else None,
        **_values(args, "unit time half_life timezone time_format season normal_after"),
    )


def _model_for(files: Sequence[Location], args: Namespace, context: ReadContext) -> RateModel:
    """Make the model that the flags describe, with its counts found in the files if need be."""
    taken = [*_columns(args), *filter(None, [args.frequency]), *_covariates(args)]
    return _model(_named_counts(args) or counts_in_files(files, taken, context), args)


def _model(counts: Sequence[str], args: Namespace, **more: Any) -> RateModel:
    learner: RateModel = _learner(counts, args, **more)
    if _covariates(args):
        learner = CovariateAdjusted(learner, _covariates(args), args.category)
    if args.unit is not None:
        return UnitTracker(
            learner,
            half_life=args.half_life or "auto",
            season=args.season or "auto",
            normal_after=getattr(args, "normal_after", None),
            **_values(args, "unit time timezone time_format"),
        )
    return learner


def _learner(counts: Sequence[str], args: Namespace, **more: Any) -> Learner:
    settings = {"by": args.by, "refine": not args.no_refine, **more}
    if args.trials:
        return NewtonBinomialEB(counts[0], args.trials, **settings)
    settings["truncated"] = args.truncated
    if len(counts) > 1:
        return JointNewtonPoissonEB(tuple(counts), args.exposure, **settings)
    return NewtonPoissonEB(counts[0], args.exposure, **settings)


def _options_in(args: Namespace, inherited: Set[str] = frozenset()) -> set[str]:
    """Name the options that the flags stand for, with those that a starting model has."""
    values = vars(args) | {
        args.command: True,
        "counts": len(args.count or ()) > 1,
        "covariate": bool(_covariates(args)),
        "events": args.events or bool(args.count_if),
        "hidden": args.suppressed,
        "total": bool(getattr(args, "total", None)),
        "one_series": args.unit == ONE_SERIES,
    }
    in_force = options.given(**values) - {"season"} | inherited
    in_force |= season_options(args.season or "auto", values.get("normal_after"))
    if args.half_life and "unit" in in_force:  # one that is learnt or infinite asks for nothing
        return (in_force - {"half_life"}) | half_life_options(args.half_life)
    return in_force


def _covariates(args: Namespace) -> list[str]:
    return [*args.covariate, *args.category]


def _per(args: Namespace, saved: dict[str, Any]) -> float:
    """The scale that the flag gives, or else the one that the model was made with."""
    return Scoring(per=saved.get("per", 1.0) if args.per is None else args.per).per


def _columns(args: Namespace) -> list[str]:
    """List the columns that the flags give a role other than that of a count or a covariate."""
    names = [args.exposure, args.trials, *(args.by or ()), *(args.unit or ()), args.time]
    return [name for name in names if name]


def _repeats_a_key(args: Namespace) -> bool:
    return len(args.unit or ()) > 1 or len(args.by or ()) > 1


def _state_from_before_keys(state: Path) -> RateModel | None:
    """Give a state's model, if it began under a release whose keys all had one column."""
    saved = latest_checkpoint(state) if state.is_dir() else None
    return saved.model if saved and saved.has_read and saved.first_version < 4 else None


def _keep_single_keys(args: Namespace, model: RateModel) -> None:
    """Until format 4 only the last --unit or --by counted, and a model made so must go on so."""
    for role in ("unit", "by"):
        given = getattr(args, role) or []
        if len(given) > 1 and len(fields_of(getattr(model.schema, role))) == 1:
            setattr(args, role, given[-1:])
            log.warning("The model has one column for --%s, so only %r is used.", role, given[-1])


def _values(args: Namespace, names: str) -> dict[str, Any]:
    """Pick out the flags that a job takes as arguments of the same names."""
    return {name: getattr(args, name) for name in names.split()}


def _read_options(args: Namespace) -> dict[str, Any]:
    of_tables = _values(args, "encoding decimal sheet keep_total delimiter no_header suppressed")
    return of_tables | _values(args, "pattern where")


def _counting(args: Namespace) -> dict[str, Any]:
    return _values(args, "count_if counter counter_exposure")


def _check_rules(rules: Sequence[str]) -> None:
    """Refuse a bad rule before any work is done."""
    for rule in rules:
        selector(rule)


def _log_checks(monitor: MergingMonitor) -> None:
    for check in monitor.history:
        log.info(check.verdict)
    _log_notes(monitor)


def _log_units(monitor: MergingMonitor) -> None:
    if monitor.n and monitor.fleet is not None and monitor.half_life == "auto":
        log.info(fading(monitor))
    if monitor.n and monitor.fleet is not None:
        for sentence in how_units_vary(monitor, only_notable=True):
            log.info(sentence)


def _log_notes(monitor: MergingMonitor) -> None:
    for note in monitor.notes():
        log.warning("Note: %s", note)


def _write(page: str, path: Address | None) -> None:
    if path is None:
        sys.stdout.buffer.write(page.encode(errors="replace"))
        return
    save_page(page, path)
    log.info(f"The report is in {located(path)}.")
