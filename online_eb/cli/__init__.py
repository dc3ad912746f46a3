"""The command line: arguments and messages."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from online_eb.errors import OnlineEBError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    arguments = _parser().parse_args(argv)
    try:
        from online_eb.cli import commands  # late, so that --help needs neither numba nor Arrow

        getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes on exit
        return 141
    except KeyboardInterrupt:
        return 130
    except (OnlineEBError, OSError) as error:
        print(f"online-eb: error: {error}", file=sys.stderr)
        return 1
    return 0


def _level(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError("must be between 0 and 1")
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="online-eb", description="Turn noisy counts into rates with honest intervals."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="learn from bundled real data and check on the next year"
    )
    fit = commands.add_parser("fit", help="learn from files, then score every row")
    predict = commands.add_parser("predict", help="score files with a saved model")
    show = commands.add_parser("show", help="summarise a saved model")

    for command, required in ((fit, True), (predict, False)):
        add = command.add_argument
        add("files", metavar="FILE", nargs="+", type=Path, help="CSV, TSV, JSONL, Parquet or Arrow")
        add("--count", metavar="COL", action="append", required=required, help="repeat for several")
        add("--exposure", metavar="COL", help="rates are per unit of this column")
        add("--output", metavar="F", type=Path, help="format by extension (default: CSV on stdout)")
        add("--level", type=_level, default=0.9, help="of the intervals (default: 0.9)")
        add("--skip-invalid", action="store_true", help="leave bad rows unscored, and go on")
    for command in (demo, fit):
        command.add_argument("--no-check", action="store_true", help="skip the MCMC comparison")
    fit.add_argument("--frequency", metavar="COL", help="how many units each row stands for")
    fit.add_argument("--model", metavar="F", type=Path, help="save the model here")
    predict.add_argument("--model", metavar="F", type=Path, required=True, help="a saved model")
    show.add_argument("path", metavar="PATH", type=Path, help="a saved model")
    show.add_argument("--json", action="store_true", help="print JSON")
    return parser
