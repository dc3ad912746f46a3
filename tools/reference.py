"""Write the API reference and the command's page from the code: `python tools/reference.py`."""

import argparse
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from online_eb.cli import arguments

DOCS = Path(__file__).resolve().parents[1] / "docs"
MODULES = ["online_eb", *(f"online_eb.{m}" for m in ("batch", "datasets", "report", "errors"))]

# The methods and properties that are public. Any other is shared between modules, and may change.
MEMBERS = {
    "NewtonPoissonEB": "fit learn_one learn_many predict_one predict_many score_one score_many "
    "posterior_one predictive_one surprise_one prior prior_for group_labels save clone fixed_grid",
    "JointNewtonPoissonEB": "fixed_grid",
    "UnitTracker": "forecast_one table n_units current_half_life",
    "CovariateAdjusted": "coefficient_table baseline_one",
    "MergingMonitor": "check history history_table notes restart snapshot recent total unseen",
    "Comparison": "verdict is_alarm too_few",
    "MixingDistribution": "gamma on_grid product dim atoms weights marginal mean std quantile "
    "interval cdf prob_above sample pmf log_pmf count_cdf surprise predictive posterior "
    "posterior_mean posterior_std",
    "CountDistribution": "mean std pmf cdf quantile interval sample",
    "StateFolder": "resume save",
    "Snapshot": "from_counts n counts exposures error",
    "DirichletProcessEB": "fit converged band total unseen",
    "NPMLE": "fit",
    "GammaPoisson": "fit",
    "Robbins": "fit posterior_mean",
    "Unseen": "verdict",
    "Prior": "oracle",
    "PoissonMixture": "sample",
}

_RESULTS = ("Comparison", "Snapshot", "Total", "Unseen", "Sample")  # no user constructs these
_NOTICE = "<!-- Made from the code by `make docs`. Edit the docstrings or the help text there. -->"
_PROMISE = """
The names on this page are public, and keep working in later releases. Everything else is internal,
even without an underscore. A wrapper also has the methods of the model inside it. The release is
`online_eb.__version__`, and notes go to the logger `online_eb`. The [glossary](glossary.md)
explains the terms.
"""
_HEADING = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)


def public_objects() -> Iterator[tuple[str, str, Any]]:
    """Each one's module, its name there, and itself. A class comes before its members."""
    seen = []
    for module in map(importlib.import_module, MODULES):
        main_classes = [name for name in MEMBERS if name in module.__all__]
        for name in [*main_classes, *module.__all__]:
            value = getattr(module, name)
            if any(value is other for other in seen):
                continue
            seen.append(value)
            yield module.__name__, name, value
            for member in MEMBERS.get(name, "").split():
                yield module.__name__, f"{name}.{member}", getattr(value, member)


def sections_of(value: Any) -> dict[str, str]:
    """The parts of a docstring by their headings. The opening one has none."""
    opening, *rest = _HEADING.split(inspect.getdoc(value) or "")
    return {"": opening, **dict(zip(rest[::2], rest[1::2], strict=True))}


def parameters_of(value: Any) -> list[inspect.Parameter]:
    """List the parameters that a user gives, without their types."""
    if isinstance(value, property) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    if getattr(value, "__name__", "") in _RESULTS:
        return []
    given = inspect.signature(value).parameters.values()
    return [p.replace(annotation=p.empty) for p in given if p.name not in ("self", "kwargs")]


def api_page() -> str:
    blocks = ["# API reference", _NOTICE, _PROMISE.strip()]
    current = None
    for module, name, value in public_objects():
        if module != current:
            current = module
            blocks += [f"## `{module}`", inspect.getdoc(importlib.import_module(module))]
        if callable(value) or isinstance(value, property):
            blocks += _entry(name, value)
        else:
            blocks += [f"### `{name}`", f"This is `{value!r}`, from the [study](study.md)."]
    return "\n\n".join(blocks) + "\n"


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"{'####' if '.' in name else '###'} `{name}`"
    if (parameters := parameters_of(value)) or inspect.isroutine(value):
        call = f"{name.split('.')[-1]}{inspect.Signature(parameters)}"
        yield _code("python", textwrap.fill(call, 88, subsequent_indent="    "))
    for heading, text in sections_of(value).items():
        if heading:
            yield f"**{heading}**"
        if heading == "Examples":
            yield _code("pycon", text.strip())
        elif heading in ("Parameters", "Attributes"):
            items = re.findall(r"^(\S.*)\n((?: .*\n?)+)", text, re.MULTILINE)
            yield "\n".join(f"- `{names}`: {' '.join(about.split())}" for names, about in items)
        else:
            yield text.strip()


def command_page() -> str:
    root = arguments.parser()
    commands = next(action for action in root._actions if action.dest == "command").choices
    blocks = ["# The command", _NOTICE, root.description, root.epilog]
    blocks.append("`online-eb --version` prints the release, and `--help` prints what is here.")
    for name, command in commands.items():
        blocks += [
            f"## {name}",
            _code("text", _usage(name, command)),
            _flags_as_code(command.description),
        ]
        for group in command._action_groups:
            blocks += _group(group)
    return "\n\n".join(blocks) + "\n"


def _usage(name: str, command: argparse.ArgumentParser) -> str:
    needed = [_spelling(action) for action in command._actions if action.required]
    has_options = len(command._actions) > len(needed) + 1
    return " ".join(["online-eb", name, *needed, *(["[OPTIONS]"] if has_options else [])])


def _group(group: Any) -> Iterator[str]:
    actions = [action for action in group._group_actions if action.dest != "help"]
    if actions:
        rows = [f"| `{_spelling(action)}` | {_flags_as_code(action.help)} |" for action in actions]
        yield "\n".join([f"| {group.title} | meaning |", "|---|---|", *rows])
        if group.description:
            yield group.description


def _spelling(action: argparse.Action) -> str:
    value = action.metavar or "/".join(action.choices or ())
    if action.nargs == "+":
        value += "..."
    return " ".join([*action.option_strings, value]).strip()


def _flags_as_code(text: str) -> str:
    return re.sub(r"(--[a-z-]+|<5|(?:s3|kafka)://[\w:/]+)", r"`\1`", text)


def _code(language: str, text: str) -> str:
    return f"```{language}\n{text}\n```"


def pages() -> dict[Path, str]:
    return {DOCS / "api.md": api_page(), DOCS / "command.md": command_page()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
