"""The commands and their flags."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any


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


def _flag(text: str, metavar: str | None = None, **options: Any) -> dict[str, Any]:
    return {
        "help": text,
        **({"metavar": metavar} if metavar else {"action": "store_true"}),
        **options,
    }


_FLAGS = {
    "files": _flag(
        "CSV, TSV, JSON, Parquet, Arrow or Excel; a folder; - for stdin",
        "FILE",
        nargs="+",
        type=Path,
    ),
    "source": _flag("a file, a folder, - for stdin, or kafka://host:port/topic", "SOURCE"),
    "path": _flag("a model file or a state folder", "PATH", type=Path),
    "paths": _flag("model files or state folders", "PATH", nargs="+", type=Path),
    "rules": _flag("which counts to sum over, such as 0 or '>5'", "RULE", nargs="+"),
    "--count": _flag(
        "repeat for several; a.b is a nested field (default: found)", "COL", action="append"
    ),
    "--exposure": _flag("rates are per unit of this column", "COL"),
    "--by": _flag("keep a distribution of rates for each value of this column", "COL"),
    "--frequency": _flag("how many units each row stands for", "COL"),
    "--truncated": _flag("units with a count of zero are missing from the data"),
    "--memory": _flag("follow drift, remembering about N records", "N", type=float),
    "--level": _flag("of the intervals (default: 0.9)", "P", type=_share, default=0.9),
    "--above": _flag("add prob_above, the chance that a rate exceeds T", "T", type=float),
    "--fdr": _flag("flag rates above T, at this false discovery rate", "Q", type=_share),
    "--periods": _flag("the length of the next period (default: 1)", "X", type=float, default=1.0),
    "--total": _flag(
        "a rule for the report's totals, such as '>5'", "RULE", action="append", default=[]
    ),
    "--encoding": _flag("of text that is not UTF-8 or UTF-16, such as cp1251", "NAME"),
    "--decimal": _flag(
        "the decimal mark, . or , which settles what 1.234 is", "MARK", choices=[".", ","]
    ),
    "--sheet": _flag("a workbook's sheet, by name or from 1", "NAME"),
    "--keep-total": _flag("a last row labelled Total is a unit like any other"),
    "--skip-invalid": _flag("leave bad rows unscored, and go on"),
    "--output": _flag("format by extension (default: CSV on stdout)", "F"),
    "--no-output": _flag("write no rows"),
    "--model": _flag("save the model here", "F", type=Path),
    "--report": _flag("write the HTML report here", "F", type=Path),
    "--rows": _flag(
        "a file in which to find the top units", "FILE", action="append", type=Path, default=[]
    ),
    "--no-check": _flag("skip the MCMC comparison"),
    "--check-every": _flag(
        "compare after every N records (default: when n doubles)", "N", type=_positive
    ),
    "--json": _flag("print JSON"),
    "--workers": _flag("spread the work over N local Dask processes", "N", type=_positive),
    "--scheduler": _flag("or over the Dask cluster at this address", "ADDRESS"),
    "--state": _flag("the folder of checkpoints and rejects", "DIR", type=Path, required=True),
    "--follow": _flag("wait for more at the end"),
    "--checkpoint-every": _flag("checkpoint after every N rows", "N", type=_positive),
    "--checkpoint-seconds": _flag(
        "and this long after a change (default: 5)", "S", type=float, default=5.0
    ),
    "--new-output": _flag("start another output, if this is not the state's own"),
    "--partitions": _flag("read only these, such as 0,2,4-7", "LIST", type=_partitions),
    "--kafka-config": _flag("a properties file of librdkafka settings", "F", type=Path),
    "--group": _flag("also commit offsets to this consumer group, for lag tools", "NAME"),
    "--skip-lost": _flag("go on when retention has deleted unread messages"),
}
_READING = "--encoding --decimal --sheet --keep-total"
_COMMANDS = {
    "demo": ("learn from bundled real data and check on the next year", "--report --no-check"),
    "fit": (
        "learn from files, then score every row",
        "files --count --exposure --by --frequency --truncated --level --above --fdr --output "
        f"--no-output --model --report --total --skip-invalid --no-check {_READING} --workers "
        "--scheduler",
    ),
    "stream": (
        "score each record as it arrives, then learn it; run it again to resume",
        "source --state --count --exposure --by --truncated --memory --level --above --output "
        "--no-output --new-output --follow --checkpoint-every --checkpoint-seconds --check-every "
        f"--no-check {_READING} --partitions --kafka-config --group --skip-lost",
    ),
    "predict": (
        "score files with a saved model",
        "files --model --count --exposure --by --level --above --fdr --output --skip-invalid "
        f"{_READING} --workers --scheduler",
    ),
    "show": ("summarise a saved model", "path --json"),
    "total": ("sum rates and next counts over units", "path rules --level --periods --json"),
    "report": ("write the HTML report", f"path --output --rows --total --no-check {_READING}"),
    "merge": ("make one model from several states", "paths --model --no-check"),
}
_SPECIAL: dict[tuple[str, str], dict[str, Any]] = {
    ("demo", "--report"): {"help": "where to write the report (default: online-eb-demo.html)"},
    ("stream", "--output"): {"help": "a file or kafka://host:port/topic (default: CSV on stdout)"},
    ("predict", "--model"): {"help": "a model file or a state folder", "required": True},
    ("predict", "--count"): {"help": "if it is not named as in the model"},
    ("report", "--output"): {"help": "(default: stdout, or report.html if that is a terminal)"},
    ("merge", "--model"): {"required": True},
}


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    root = argparse.ArgumentParser(
        prog="online-eb", description="Turn noisy counts into rates with honest intervals."
    )
    commands = root.add_subparsers(dest="command", required=True)
    for name, (summary, flags) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        for flag in flags.split():
            command.add_argument(flag, **_FLAGS[flag] | _SPECIAL.get((name, flag), {}))
    return root
