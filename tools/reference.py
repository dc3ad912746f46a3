"""Write the generated pages of the manual from the code: `python tools/reference.py`."""

import argparse
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from online_eb import options
from online_eb.cli import arguments
from online_eb.messages import naming_flags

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
even without an underscore. Every model has the methods that are listed for `NewtonPoissonEB`, and a
wrapper also has the attributes of the model inside it. The release is
`online_eb.__version__`, and notes go to the logger `online_eb`. The [glossary](glossary.md)
explains the terms.
"""
_COMBINATIONS = """
Options work together unless this page lists them. A conflict or an unmet need is refused before
anything is read or changed, by an error that ends with what to leave out or to give. In Python the
same rules hold for constructors, for assignments and for the jobs, where `--unit` stands for a
`UnitTracker` and `--covariate` for a `CovariateAdjusted`. What is said of `--suppressed` holds for
any [hidden count](hidden.md).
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
        rows = [f"| `{_spelling(action)}` | {_meaning(action)} |" for action in actions]
        yield "\n".join([f"| {group.title} | meaning |", "|---|---|", *rows])
        if group.description:
            yield group.description


def _meaning(action: argparse.Action) -> str:
    return _flags_as_code(action.help or "").replace("%%", "%")  # as argparse prints it


def _spelling(action: argparse.Action) -> str:
    value = action.metavar or "/".join(action.choices or ())
    if action.nargs == "+":
        value += "..."
    return " ".join([*action.option_strings, value]).strip()


@naming_flags()
def combinations_page() -> str:
    blocks = ["# Combining options", _NOTICE, _COMBINATIONS.strip()]
    tables = [
        ("Conflicts", "does not go with", options.CONFLICTS),
        ("Options that need others", "given with", options.REQUIREMENTS),
        ("Weaker methods", "given with", options.FALLBACKS),
    ]
    for title, relation, rules in tables:
        rows = [f"| option | {relation} | what is said |", "|---|---|---|", *map(_row, rules)]
        blocks += [f"## {title}", _flags_as_code("\n".join(rows))]
    return "\n\n".join(blocks) + "\n"


def _row(rule: options.Rule) -> str:
    jobs = [f"in `{name}`" for name in rule.others if name in options.JOBS]
    others = " ".join([*(options.spelt(n) for n in rule.others if n not in options.JOBS), *jobs])
    text = rule.statement.removesuffix(".") + "."
    if unless := getattr(rule, "unless", None):
        others = f"{others}, without {options.spelt(unless)}".removeprefix(", ")
    if instead := getattr(rule, "instead", None):
        text += f" Use {options.spelt(instead)}."
    if needs := [name for name in getattr(rule, "needs", ()) if f"{{{name}}}" not in rule.text]:
        text += f" Give {' and '.join(map(options.spelt, needs))}."
    return f"| {options.spelt(rule.option)} | {others} | {text[0].upper()}{text[1:]} |"


def _flags_as_code(text: str) -> str:
    return re.sub(r"(--[a-z][a-z-]+|\b\w+=\w*|<5|(?:s3|kafka)://[\w:/]+)", r"`\1`", text)


def _code(language: str, text: str) -> str:
    return f"```{language}\n{text}\n```"


def pages() -> dict[Path, str]:
    return {
        DOCS / "api.md": api_page(),
        DOCS / "command.md": command_page(),
        DOCS / "combinations.md": combinations_page(),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
