"""The commands and their flags."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, Protocol

from online_eb import __version__
from online_eb.cli.spelling import KeepLast

Parser = argparse.ArgumentParser

_EXIT_CODES = (
    "The exit code is 0 when the work is done, and when a stream has checkpointed on SIGINT or "
    "SIGTERM. It is 1 for bad input, a damaged or refused state, a service that cannot be reached, "
    "or a failed read or write. It is 2 for bad arguments, 130 after an interrupt, and 141 if the "
    "output pipe was closed."
)


class Group(Protocol):
    """A parser, or one of its groups of arguments."""

    def add_argument(self, *names: str, **options: Any) -> argparse.Action: ...


def _share(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError("must be between 0 and 1")
    return float(text)


def _positive(text: str) -> int:
    if not text.replace("_", "").isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a positive whole number")
    return int(text)


def _partitions(text: str) -> list[int]:
    chosen: list[int] = []
    for part in text.split(","):
        first, _, last = part.strip().partition("-")
        last = last or first
        if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last) < 10**6):
            raise argparse.ArgumentTypeError("must be numbers or ranges, such as 0,2,4-7")
        chosen += range(int(first), int(last) + 1)
    return chosen


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    root = argparse.ArgumentParser(
        prog="online-eb",
        description="Turn noisy counts into rates with honest intervals. Data goes to standard "
        "output, and messages go to standard error.",
        epilog=_EXIT_CODES,
    )
    root.add_argument("--version", action="version", version=f"online-eb {__version__}")
    commands = root.add_subparsers(dest="command", required=True)
    for name, (summary, details, add_arguments) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary} {details}")
        command.register("action", None, KeepLast)  # the action of a flag that names no other
        add_arguments(command)
    return root


def _demo(command: Parser) -> None:
    command.add_argument(
        "--report",
        metavar="F",
        help="Write the report here. The default is online-eb-demo.html.",
    )
    command.add_argument(
        "--stream",
        action="store_true",
        help="Replay hourly counts, with seasons and incidents.",
    )
    _add_no_check(command)


def _fit(command: Parser) -> None:
    _add_files(command)
    _add_no_check(_add_model(command))
    _add_decisions(_add_scores(command, per=1.0))
    output = command.add_argument_group("what to write")
    _add_output(output)
    _add_no_output(output)
    output.add_argument("--model", metavar="F", help="Save the model in this file.")
    output.add_argument("--report", metavar="F", help="Write the HTML report to this file.")
    _add_total(output)
    _add_skip_invalid(_add_read_options(command))
    _add_workers(command)


def _stream(command: Parser) -> None:
    command.add_argument(
        "source",
        metavar="SOURCE",
        help="Read a file, a folder, s3://bucket/key or kafka://host:port/topic. A dash is "
        "standard input.",
    )
    command.add_argument("--follow", action="store_true", help="Wait for more records at the end.")
    _add_covariates(_add_columns(command))
    _add_counting(command)
    _add_history(command)
    _add_windows(command)
    learning = _add_learning(command)
    learning.add_argument(
        "--start-from",
        metavar="MODEL",
        help="Start a new state from this model file or state folder, with its columns.",
    )
    learning.add_argument(
        "--memory",
        metavar="N",
        type=float,
        help="Follow rates that drift, by remembering about N records.",
    )
    learning.add_argument(
        "--check-every",
        metavar="N",
        type=_positive,
        help="Check the model after every N records, and not each time their number doubles.",
    )
    _add_no_check(learning)
    _add_scores(command)

    output = command.add_argument_group("what to write")
    output.add_argument(
        "--output",
        metavar="F",
        help="Write the rows to a file or to kafka://host:port/topic, and not to standard output.",
    )
    _add_no_output(output)
    output.add_argument(
        "--alert",
        metavar="S",
        type=float,
        help="Write only the rows whose surprise is S or more. 4 is a chance of 1 in 10,000.",
    )
    output.add_argument(
        "--incidents",
        metavar="S",
        type=float,
        help="Write one row when a unit or the fleet reaches a surprise of S, and one when it is "
        "back. Try 6.",
    )
    output.add_argument(
        "--normal-after",
        metavar="LENGTH",
        help="A change that lasts this long becomes the new normal. The default is a day, or 12 "
        "windows if that is longer.",
    )
    output.add_argument(
        "--alertmanager",
        metavar="URL",
        help="Also send open incidents to this Prometheus Alertmanager.",
    )
    output.add_argument(
        "--alert-on",
        choices=["high", "low", "both"],
        default="high",
        help="Alert on counts that are too high, too low, or either. The default is high.",
    )
    output.add_argument(
        "--new-output",
        action="store_true",
        help="Start another output, if this is not the one that the state was writing.",
    )
    output.add_argument(
        "--metrics-port",
        metavar="[HOST:]N",
        help="Serve Prometheus metrics on this port. The default host is 127.0.0.1.",
    )

    checkpoints = command.add_argument_group("checkpoints")
    checkpoints.add_argument(
        "--state",
        metavar="DIR",
        required=True,
        help="Keep checkpoints and rejected records in this folder.",
    )
    checkpoints.add_argument(
        "--checkpoint-every",
        metavar="N",
        type=_positive,
        help="Also take a checkpoint after every N rows.",
    )
    checkpoints.add_argument(
        "--checkpoint-seconds",
        metavar="S",
        type=float,
        help="Take a checkpoint this long after any change. The default is 5, or more for a "
        "large state.",
    )
    checkpoints.add_argument(
        "--skip-lost",
        action="store_true",
        help="Go on when unread messages or rotated files have been deleted.",
    )
    _add_read_options(command)

    kafka = command.add_argument_group(
        "Kafka", "The columns kafka.key and kafka.timestamp hold a message's key and its time."
    )
    kafka.add_argument(
        "--schema-registry",
        metavar="URL",
        help="Read Avro and Protobuf by the schemas in this registry.",
    )
    kafka.add_argument(
        "--key-type",
        choices=["text", "integer", "bytes", "schema"],
        help="Read every key as this type. The default is the type that the first keys fit.",
    )
    kafka.add_argument(
        "--partitions",
        metavar="LIST",
        type=_partitions,
        help="Read only these partitions, such as 0,2,4-7.",
    )
    kafka.add_argument(
        "--kafka-config",
        metavar="F",
        type=Path,
        help="Take librdkafka's settings from this properties file.",
    )
    kafka.add_argument(
        "--group", metavar="NAME", help="Also commit offsets to this consumer group, for lag tools."
    )


def _predict(command: Parser) -> None:
    _add_files(command)
    command.add_argument(
        "--model", metavar="F", required=True, help="Use this model file or state folder."
    )
    _add_unit_columns(_add_columns(command, default="the model's"))
    _add_counting(command)
    _add_decisions(_add_scores(command))
    _add_output(command.add_argument_group("what to write"))
    _add_skip_invalid(_add_read_options(command))
    _add_workers(command)


def _units(command: Parser) -> None:
    _add_path(command)
    _add_decisions(_add_scores(command))
    output = command.add_argument_group("what to write")
    output.add_argument(
        "--top",
        metavar="N",
        type=_positive,
        help="List only the N highest rates, the highest first.",
    )
    _add_output(output)


def _backtest(command: Parser) -> None:
    _add_files(command)
    _add_model(command)
    test = command.add_argument_group("the test")
    test.add_argument(
        "--periods",
        metavar="N",
        type=_positive,
        help="With --time, predict the last N periods. The default is a quarter of them.",
    )
    test.add_argument(
        "--seed", metavar="N", type=int, default=0, help="Split the counts by this seed."
    )
    _add_level(test)
    _add_json(test)
    _add_skip_invalid(_add_read_options(command))
    _add_workers(command)
    unused = command.add_argument_group("accepted so that fit's flags can be pasted, and not used")
    _add_no_check(unused)
    _add_per(unused, 1.0)


def _show(command: Parser) -> None:
    _add_path(command)
    _add_per(command, None)
    _add_json(command)


def _total(command: Parser) -> None:
    _add_path(command)
    command.add_argument(
        "rules",
        metavar="RULE",
        nargs="+",
        help="Sum over the units with these counts, such as 0 or '>5'.",
    )
    _add_level(command)
    command.add_argument(
        "--periods",
        metavar="X",
        type=float,
        default=1.0,
        help="The next period is X times as long as each unit's exposure. The default is 1.",
    )
    _add_per(command, None)
    _add_json(command)


def _report(command: Parser) -> None:
    _add_path(command)
    command.add_argument(
        "--output",
        metavar="F",
        help="Write the page here. The default is standard output, or report.html on a terminal.",
    )
    command.add_argument(
        "--rows",
        metavar="FILE",
        action="append",
        default=[],
        help="Find the top units in this file.",
    )
    _add_total(command)
    _add_per(command, None)
    _add_no_check(command)
    _add_read_options(command)


def _merge(command: Parser) -> None:
    command.add_argument(
        "paths", metavar="PATH", nargs="+", help="Merge these model files or state folders."
    )
    command.add_argument("--model", metavar="F", required=True, help="Save the model in this file.")
    _add_no_check(command)


def _nothing(command: Parser) -> None:
    """Add no arguments, for a command that takes none."""


_COMMANDS = {
    "demo": (
        "Learn from bundled real data, and test the result on the next year.",
        "It also writes an HTML report.",
        _demo,
    ),
    "fit": (
        "Learn from files, and then score every row.",
        "It reads them twice, in batches, and the order of the rows does not matter. It ends with "
        "a check of the model, and with notes on anything unusual in the data.",
        _fit,
    ),
    "stream": (
        "Score each record as it arrives, and then learn it.",
        "Run the same command again to resume.",
        _stream,
    ),
    "predict": (
        "Score files with a saved model.",
        "It learns nothing, and the model remembers its columns.",
        _predict,
    ),
    "backtest": (
        "Test the model on your own data, against simpler methods.",
        "With --time it predicts each of the last periods from those before. Without, it predicts "
        "a random half of the data from the other half.",
        _backtest,
    ),
    "units": (
        "List the units that a saved model tracks, with their rates.",
        "The model must have been made with --unit. Its state folder may be in use.",
        _units,
    ),
    "show": (
        "Summarise a saved model.",
        "It prints the settings, the spread of the rates and the checks that have finished.",
        _show,
    ),
    "total": (
        "Sum the rates and the next counts of many units.",
        "Each sum has an interval.",
        _total,
    ),
    "report": (
        "Write the HTML report on a saved model.",
        "The page needs no other file.",
        _report,
    ),
    "merge": (
        "Make one model from several.",
        "It is the model that fit would give on all their records.",
        _merge,
    ),
    "warm-up": (
        "Compile everything now, so that no later run has to.",
        "This is for image builds. It prints where the compiled code is kept.",
        _nothing,
    ),
}


# Arguments that several commands share. One that makes a group returns it, to be added to.


def _add_files(command: Parser) -> None:
    command.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="Read these files, folders or patterns, which may be in S3. They hold CSV, TSV, "
        "JSON, Parquet, Arrow, Excel or logs. A dash is standard input.",
    )


def _add_model(command: Parser) -> Group:
    """Add all that says which model is fitted to files."""
    columns = _add_columns(command)
    columns.add_argument(
        "--frequency", metavar="COL", help="This column says how many units each row stands for."
    )
    _add_covariates(columns)
    _add_counting(command)
    units = _add_history(command)
    units.add_argument(
        "--roster",
        metavar="FILE",
        help="With --events, this file lists all units, with any exposures.",
    )
    return _add_learning(command)


def _add_path(command: Parser) -> None:
    command.add_argument("path", metavar="PATH", help="Use this model file or state folder.")


def _add_columns(command: Parser, default: str = "found in the data") -> Group:
    group = command.add_argument_group(
        "columns",
        "A name such as a.b is a nested field, and file.name is the name of a row's file.",
    )
    group.add_argument(
        "--count",
        metavar="COL",
        action="append",
        help=f"This column holds the count, and the default is {default}. Repeat it for several.",
    )
    group.add_argument(
        "--exposure",
        metavar="COL",
        help="This column says how long or how much each unit was watched. Rates are per unit "
        "of it.",
    )
    group.add_argument(
        "--trials",
        metavar="COL",
        help="The count is the successes out of this column's number of trials. Rates are shares.",
    )
    group.add_argument(
        "--by",
        metavar="COL",
        action="append",
        help="Keep a distribution of rates for each value of this column. Repeat it for each "
        "combination of several.",
    )
    return group


def _add_covariates(group: Group) -> None:
    group.add_argument(
        "--covariate",
        metavar="COL",
        action="append",
        default=[],
        help="This column of numbers or text predicts the rate. Repeat the flag for several.",
    )
    group.add_argument(
        "--category",
        metavar="COL",
        action="append",
        default=[],
        help="This covariate's numbers are codes, and each gets a term of its own.",
    )


def _add_counting(command: Parser) -> None:
    group = command.add_argument_group("what to count")
    group.add_argument(
        "--count-if",
        metavar="TEST",
        action="append",
        help="Count the rows that pass this test, with all rows as the exposure. Each row is then "
        "an event. A test is written as for --where.",
    )
    group.add_argument(
        "--counter",
        action="store_true",
        help="The count is a running total, so take its increases. One that falls has restarted.",
    )
    group.add_argument(
        "--counter-exposure", action="store_true", help="The exposure is a running total too."
    )


def _add_unit_columns(group: Group) -> None:
    group.add_argument(
        "--unit",
        metavar="COL",
        action="append",
        help="Rows with the same value in this column are one unit. Repeat it if it takes several "
        "columns to tell units apart.",
    )
    group.add_argument(
        "--time",
        metavar="COL",
        help="This column says when each row was seen, in ISO 8601, epoch time or periods.",
    )
    group.add_argument(
        "--time-format",
        metavar="X",
        help="Times are spelt by this pattern, such as '%%d.%%m.%%Y %%H:%%M'. Numbers and codes "
        "may be days, excel, seconds, milliseconds, year-week, year-month or financial-year.",
    )
    group.add_argument(
        "--timezone",
        metavar="ZONE",
        help="Times with no zone, and days and weeks, are in this zone, such as Europe/Berlin. "
        "The default is UTC.",
    )


def _add_history(command: Parser) -> Group:
    group = command.add_argument_group("units over time")
    _add_unit_columns(group)
    group.add_argument(
        "--half-life",
        metavar="X",
        help="A record loses half its weight in this time, such as 6h or 10. With auto, the "
        "default, it is learnt, and with none nothing fades.",
    )
    group.add_argument(
        "--season",
        metavar="LENGTH",
        action="append",
        help="Counts follow a cycle of this length, such as 1w, or of so many periods. Repeat it "
        "for several. With auto, the default, a day and a week are tried. It may be none.",
    )
    group.add_argument(
        "--events", action="store_true", help="Each row is one event, and there is no count column."
    )
    return group


def _add_windows(command: Parser) -> None:
    group = command.add_argument_group(
        "windows", "A length is such as 5m or 1d, or a number of periods."
    )
    group.add_argument(
        "--window",
        metavar="LENGTH",
        help="Sum each unit's rows over windows of this length. With no --unit, all rows are one "
        "series.",
    )
    group.add_argument(
        "--lateness",
        metavar="LENGTH",
        help="A window waits this long for late rows. The default is a fifth of its length.",
    )
    group.add_argument(
        "--forget-after",
        metavar="LENGTH",
        help="Forget a unit that is silent this long. The default is 1,000 windows.",
    )
    group.add_argument(
        "--idle-seconds",
        metavar="S",
        type=float,
        default=10.0,
        help="Windows wait this long for a silent Kafka partition, or for the other files of a "
        "folder. The default is 10.",
    )
    group.add_argument(
        "--skip-invalid",
        action="store_true",
        help="Reject rows whose counts are hidden or are rates, and go on. Their windows are then "
        "too low.",
    )
    group.add_argument("--flush", action="store_true", help="Close the open windows at the end.")
    group.add_argument(
        "--reset-clock",
        action="store_true",
        help="If the first records are late, put the state's clock back to them, and keep its "
        "model.",
    )


def _add_learning(command: Parser) -> Group:
    group = command.add_argument_group("learning")
    group.add_argument(
        "--no-refine",
        action="store_true",
        help="Learn by steps alone, and never correct the model from a summary of all records.",
    )
    group.add_argument(
        "--truncated",
        action="store_true",
        help="Units with a count of zero are missing from the data.",
    )
    return group


def _add_no_check(group: Group) -> None:
    group.add_argument(
        "--no-check",
        action="store_true",
        help="Do not check the model against a slower batch method.",
    )


def _add_scores(command: Parser, per: float | None = None) -> Group:
    group = command.add_argument_group("scores")
    _add_level(group)
    group.add_argument(
        "--above",
        metavar="T",
        type=float,
        help="Add the column prob_above, which is the chance that a rate exceeds T.",
    )
    group.add_argument(
        "--below",
        metavar="T",
        type=float,
        help="Add the column prob_below, which is the chance that a rate is under T.",
    )
    _add_per(group, per)
    group.add_argument(
        "--digits",
        metavar="N",
        type=_positive,
        help="Write N significant digits of each score, and not all that it has.",
    )
    return group


def _add_per(group: Group, default: float | None) -> None:
    usual = "the model's, or else 1" if default is None else "1"
    group.add_argument(
        "--per",
        metavar="X",
        type=float,
        default=default,
        help=f"Give rates per X units of exposure, such as 100000. The default is {usual}.",
    )


def _add_level(group: Group) -> None:
    group.add_argument(
        "--level",
        metavar="P",
        type=_share,
        default=0.9,
        help="An interval holds the true rate with this probability. The default is 0.9.",
    )


def _add_decisions(group: Group) -> None:
    group.add_argument(
        "--fdr",
        metavar="Q",
        type=_share,
        help="Flag the rates above T, or those below it, so that at most this share of the flags "
        "is expected to be false.",
    )
    group.add_argument(
        "--next-count",
        action="store_true",
        help="Add the columns next_count, next_low and next_high: each unit's next count, with "
        "its interval.",
    )
    group.add_argument(
        "--next-exposure",
        metavar="X",
        type=float,
        help="Add those columns for this exposure. The default is the row's own, or the mean of "
        "a unit's rows.",
    )


def _add_output(group: Group) -> None:
    group.add_argument(
        "--output",
        metavar="F",
        help="Write the rows here, in the format that the extension names. The default is CSV "
        "on standard output.",
    )


def _add_no_output(group: Group) -> None:
    group.add_argument("--no-output", action="store_true", help="Write no rows.")


def _add_total(group: Group) -> None:
    group.add_argument(
        "--total",
        metavar="RULE",
        action="append",
        default=[],
        help="Have the report sum over the units with these counts, such as '>5'.",
    )


def _add_json(group: Group) -> None:
    group.add_argument("--json", action="store_true", help="Print JSON.")


def _add_read_options(command: Parser) -> Group:
    group = command.add_argument_group("reading files")
    group.add_argument(
        "--pattern",
        metavar="REGEX",
        help="Take each line apart by this regular expression, whose named groups are the columns.",
    )
    group.add_argument(
        "--where",
        metavar="TEST",
        action="append",
        help="Keep only the rows that pass this test, such as 'status>=500'. The comparisons are "
        "= != < <= > >=, and ~ and !~ for a pattern. Repeat it for tests that must all hold.",
    )
    group.add_argument(
        "--encoding",
        metavar="NAME",
        help="Text that is not UTF-8 or UTF-16 has this encoding, such as cp1251.",
    )
    group.add_argument(
        "--decimal",
        metavar="MARK",
        choices=[".", ","],
        help="The decimal mark is a point or a comma. That settles what 1.234 is.",
    )
    group.add_argument(
        "--delimiter",
        metavar="X",
        help="Columns are separated by this character, or by tab or space. Give none for a "
        "single column.",
    )
    group.add_argument(
        "--no-header",
        action="store_true",
        help="The first row is data. The columns are called column_1, column_2 and so on.",
    )
    group.add_argument(
        "--suppressed",
        metavar="RANGE",
        help="Words, marks and <5 in the count's column stand for this range, such as 1-9.",
    )
    group.add_argument(
        "--sheet",
        metavar="NAME",
        help="Read this sheet of a workbook, by its name or its number from 1.",
    )
    group.add_argument(
        "--keep-total",
        action="store_true",
        help="Take rows that look like totals or footers for units like any other.",
    )
    return group


def _add_skip_invalid(group: Group) -> None:
    group.add_argument(
        "--skip-invalid", action="store_true", help="Leave bad rows unscored, and go on."
    )


def _add_workers(command: Parser) -> None:
    group = command.add_argument_group("Dask")
    group.add_argument(
        "--workers", metavar="N", type=_positive, help="Spread the work over N local processes."
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="Spread the work over the cluster at this address."
    )
