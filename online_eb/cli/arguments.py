"""The commands and their flags."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, Protocol

from online_eb import __version__

Parser = argparse.ArgumentParser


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
        prog="online-eb", description="Turn noisy counts into rates with honest intervals."
    )
    root.add_argument("--version", action="version", version=f"online-eb {__version__}")
    commands = root.add_subparsers(dest="command", required=True)
    for name, (summary, add_arguments) in _COMMANDS.items():
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return root


def _demo(command: Parser) -> None:
    command.add_argument(
        "--report",
        metavar="F",
        help="where to write the report (default: online-eb-demo.html)",
    )
    command.add_argument(
        "--stream", action="store_true", help="replay real late flights through windows and alerts"
    )
    _add_no_check(command)


def _fit(command: Parser) -> None:
    _add_files(command)
    columns = _add_columns(command)
    columns.add_argument("--frequency", metavar="COL", help="how many units each row stands for")
    _add_covariates(columns)
    units = _add_history(command)
    units.add_argument(
        "--roster",
        metavar="FILE",
        help="with --events, the list of all units, with any exposures",
    )
    _add_no_check(_add_learning(command))
    _add_fdr(_add_scores(command))
    output = command.add_argument_group("what to write")
    _add_output(output)
    _add_no_output(output)
    output.add_argument("--model", metavar="F", help="save the model here")
    output.add_argument("--report", metavar="F", help="write the HTML report here")
    _add_total(output)
    _add_skip_invalid(_add_read_options(command))
    _add_workers(command)


def _stream(command: Parser) -> None:
    command.add_argument(
        "source",
        metavar="SOURCE",
        help="a file, a folder, s3://bucket/key, - for stdin, or kafka://host:port/topic",
    )
    command.add_argument("--follow", action="store_true", help="wait for more at the end")
    _add_covariates(_add_columns(command))
    _add_history(command)
    _add_windows(command)
    learning = _add_learning(command)
    learning.add_argument(
        "--start-from",
        metavar="MODEL",
        help="start a new state from this model file or state folder, with its columns",
    )
    learning.add_argument(
        "--memory", metavar="N", type=float, help="follow drift, remembering about N records"
    )
    learning.add_argument(
        "--check-every",
        metavar="N",
        type=_positive,
        help="compare after every N records (default: when n doubles)",
    )
    _add_no_check(learning)
    _add_scores(command)

    output = command.add_argument_group("what to write")
    output.add_argument(
        "--output", metavar="F", help="a file or kafka://host:port/topic (default: CSV on stdout)"
    )
    _add_no_output(output)
    output.add_argument(
        "--alert",
        metavar="S",
        type=float,
        help="write only rows whose surprise is S or more, such as 4",
    )
    output.add_argument(
        "--alert-on",
        choices=["high", "low", "both"],
        default="high",
        help="alert on counts that are too high, too low, or either (default: high)",
    )
    output.add_argument(
        "--new-output",
        action="store_true",
        help="start another output, if this is not the state's own",
    )
    output.add_argument(
        "--metrics-port",
        metavar="[HOST:]N",
        help="serve Prometheus metrics on this port (default host: 127.0.0.1)",
    )

    checkpoints = command.add_argument_group("checkpoints")
    checkpoints.add_argument(
        "--state",
        metavar="DIR",
        required=True,
        help="the folder of checkpoints and rejects",
    )
    checkpoints.add_argument(
        "--checkpoint-every", metavar="N", type=_positive, help="checkpoint after every N rows"
    )
    checkpoints.add_argument(
        "--checkpoint-seconds",
        metavar="S",
        type=float,
        help="checkpoint this long after any change (default: 5, or more for a large state)",
    )
    checkpoints.add_argument(
        "--skip-lost",
        action="store_true",
        help="go on when unread messages or rotated files have been deleted",
    )
    _add_read_options(command)

    kafka = command.add_argument_group(
        "Kafka", "The columns kafka.key and kafka.timestamp hold a message's key and its time."
    )
    kafka.add_argument(
        "--schema-registry", metavar="URL", help="read Avro and Protobuf by the schemas kept here"
    )
    kafka.add_argument(
        "--partitions", metavar="LIST", type=_partitions, help="read only these, such as 0,2,4-7"
    )
    kafka.add_argument(
        "--kafka-config", metavar="F", type=Path, help="a properties file of librdkafka settings"
    )
    kafka.add_argument(
        "--group", metavar="NAME", help="also commit offsets to this consumer group, for lag tools"
    )


def _predict(command: Parser) -> None:
    _add_files(command)
    command.add_argument(
        "--model", metavar="F", required=True, help="a model file or a state folder"
    )
    _add_unit_columns(_add_columns(command, default="the model's"))
    _add_fdr(_add_scores(command))
    _add_output(command.add_argument_group("what to write"))
    _add_skip_invalid(_add_read_options(command))
    _add_workers(command)


def _units(command: Parser) -> None:
    _add_path(command)
    _add_fdr(_add_scores(command))
    output = command.add_argument_group("what to write")
    output.add_argument(
        "--top", metavar="N", type=_positive, help="only the N highest rates, the highest first"
    )
    _add_output(output)


def _show(command: Parser) -> None:
    _add_path(command)
    _add_per(command, None)
    _add_json(command)


def _total(command: Parser) -> None:
    _add_path(command)
    command.add_argument(
        "rules", metavar="RULE", nargs="+", help="which counts to sum over, such as 0 or '>5'"
    )
    _add_level(command)
    command.add_argument(
        "--periods",
        metavar="X",
        type=float,
        default=1.0,
        help="the length of the next period (default: 1)",
    )
    _add_per(command, None)
    _add_json(command)


def _report(command: Parser) -> None:
    _add_path(command)
    command.add_argument(
        "--output",
        metavar="F",
        help="where to write it (default: stdout, or report.html if that is a terminal)",
    )
    command.add_argument(
        "--rows",
        metavar="FILE",
        action="append",
        default=[],
        help="a file in which to find the top units",
    )
    _add_total(command)
    _add_per(command, None)
    _add_no_check(command)
    _add_read_options(command)


def _merge(command: Parser) -> None:
    command.add_argument("paths", metavar="PATH", nargs="+", help="model files or state folders")
    command.add_argument("--model", metavar="F", required=True, help="save the model here")
    _add_no_check(command)


def _nothing(command: Parser) -> None:
    """For a command with no arguments."""


_COMMANDS = {
    "demo": ("learn from bundled real data and check on the next year", _demo),
    "fit": ("learn from files, then score every row", _fit),
    "stream": ("score each record as it arrives, then learn it; run it again to resume", _stream),
    "predict": ("score files with a saved model", _predict),
    "units": ("list the units that a saved model tracks, with their rates", _units),
    "show": ("summarise a saved model", _show),
    "total": ("sum rates and next counts over units", _total),
    "report": ("write the HTML report", _report),
    "merge": ("make one model from several states", _merge),
    "warm-up": ("compile everything now, so that no later run has to", _nothing),
}


# Arguments that several commands share. One that makes a group returns it, to be added to.


def _add_files(command: Parser) -> None:
    command.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="CSV, TSV, JSON, Parquet, Arrow or Excel; a folder; s3://bucket/key; - for stdin",
    )


def _add_path(command: Parser) -> None:
    command.add_argument("path", metavar="PATH", help="a model file or a state folder")


def _add_columns(command: Parser, default: str = "found in the data") -> Group:
    group = command.add_argument_group("columns", "A name such as a.b is a nested field.")
    group.add_argument(
        "--count",
        metavar="COL",
        action="append",
        help=f"the count; repeat it for several (default: {default})",
    )
    group.add_argument("--exposure", metavar="COL", help="rates are per unit of this column")
    group.add_argument(
        "--by", metavar="COL", help="keep a distribution of rates for each value of this column"
    )
    return group


def _add_covariates(group: Group) -> None:
    group.add_argument(
        "--covariate",
        metavar="COL",
        action="append",
        default=[],
        help="a column that predicts the rate, as a number or as text; repeat it for several",
    )
    group.add_argument(
        "--category",
        metavar="COL",
        action="append",
        default=[],
        help="a covariate whose numbers are codes, each with a term of its own",
    )


def _add_unit_columns(group: Group) -> None:
    group.add_argument("--unit", metavar="COL", help="rows with the same value here are one unit")
    group.add_argument(
        "--time",
        metavar="COL",
        help="when each row was seen: ISO 8601, epoch time or a period number",
    )


def _add_history(command: Parser) -> Group:
    group = command.add_argument_group("units over time")
    _add_unit_columns(group)
    group.add_argument(
        "--half-life",
        metavar="X",
        help="how fast a unit's past fades, such as 6h or 10; auto (the default) or none",
    )
    group.add_argument(
        "--events", action="store_true", help="each row is one event, and there is no count column"
    )
    return group


def _add_windows(command: Parser) -> None:
    group = command.add_argument_group(
        "windows", "A length is such as 5m or 1d, or a number of periods."
    )
    group.add_argument(
        "--window", metavar="LENGTH", help="sum each unit's rows over windows of this length"
    )
    group.add_argument(
        "--lateness",
        metavar="LENGTH",
        help="how long a window waits for late rows (default: a fifth of it)",
    )
    group.add_argument(
        "--forget-after",
        metavar="LENGTH",
        help="forget a unit that is silent this long (default: 1,000 windows)",
    )
    group.add_argument(
        "--idle-seconds",
        metavar="S",
        type=float,
        default=10.0,
        help="how long windows wait for a silent Kafka partition (default: 10)",
    )
    group.add_argument("--flush", action="store_true", help="close the open windows at the end")


def _add_learning(command: Parser) -> Group:
    group = command.add_argument_group("learning")
    group.add_argument(
        "--no-refine",
        action="store_true",
        help="run Newton's recursion alone, and never correct it from the snapshot",
    )
    group.add_argument(
        "--truncated",
        action="store_true",
        help="units with a count of zero are missing from the data",
    )
    return group


def _add_no_check(group: Group) -> None:
    group.add_argument(
        "--no-check", action="store_true", help="skip the comparison with the batch reference"
    )


def _add_scores(command: Parser) -> Group:
    group = command.add_argument_group("scores")
    _add_level(group)
    group.add_argument(
        "--above", metavar="T", type=float, help="add prob_above, the chance that a rate exceeds T"
    )
    _add_per(group, 1.0)
    return group


def _add_per(group: Group, default: float | None) -> None:
    usual = "as the model was made" if default is None else "1"
    group.add_argument(
        "--per",
        metavar="X",
        type=float,
        default=default,
        help=f"give rates per X units of exposure, such as 100000 (default: {usual})",
    )


def _add_level(group: Group) -> None:
    group.add_argument(
        "--level",
        metavar="P",
        type=_share,
        default=0.9,
        help="coverage of the intervals (default: 0.9)",
    )


def _add_fdr(group: Group) -> None:
    group.add_argument(
        "--fdr", metavar="Q", type=_share, help="flag rates above T, at this false discovery rate"
    )


def _add_output(group: Group) -> None:
    group.add_argument(
        "--output",
        metavar="F",
        help="the scored rows, in the format that F's extension names (default: CSV on stdout)",
    )


def _add_no_output(group: Group) -> None:
    group.add_argument("--no-output", action="store_true", help="write no rows")


def _add_total(group: Group) -> None:
    group.add_argument(
        "--total",
        metavar="RULE",
        action="append",
        default=[],
        help="a rule for the report's totals, such as '>5'",
    )


def _add_json(group: Group) -> None:
    group.add_argument("--json", action="store_true", help="print JSON")


def _add_read_options(command: Parser) -> Group:
    group = command.add_argument_group("reading files")
    group.add_argument(
        "--encoding",
        metavar="NAME",
        help="the encoding of text that is not UTF-8 or UTF-16, such as cp1251",
    )
    group.add_argument(
        "--decimal",
        metavar="MARK",
        choices=[".", ","],
        help="the decimal mark, . or , which settles what 1.234 is",
    )
    group.add_argument(
        "--delimiter",
        metavar="X",
        help="what separates columns: one character, tab, space, or none for a single column",
    )
    group.add_argument(
        "--no-header",
        action="store_true",
        help="the first row is data; columns are column_1, column_2 and so on",
    )
    group.add_argument(
        "--suppressed",
        metavar="RANGE",
        help="the counts that words, marks and <5 stand for in a table, such as 1-9",
    )
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or from 1")
    group.add_argument(
        "--keep-total",
        action="store_true",
        help="rows that look like totals or footers are units like any other",
    )
    return group


def _add_skip_invalid(group: Group) -> None:
    group.add_argument(
        "--skip-invalid", action="store_true", help="leave bad rows unscored, and go on"
    )


def _add_workers(command: Parser) -> None:
    group = command.add_argument_group("Dask")
    group.add_argument(
        "--workers", metavar="N", type=_positive, help="spread the work over N local processes"
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="spread the work over the cluster at this address"
    )
