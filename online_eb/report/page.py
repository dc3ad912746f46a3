"""One HTML page that needs nothing else: its figures are inside it, and it has no script."""

from __future__ import annotations

import base64
import dataclasses
import functools
import io
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from online_eb.io.cells import flattened, folded
from online_eb.io.rejects import first_rejects
from online_eb.io.rows import described
from online_eb.jobs.fit.unit_tables import top_units
from online_eb.jobs.rows.scores import Scoring
from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import monitor_of
from online_eb.monitoring.provenance import EXAMPLES, Provenance, RowStats
from online_eb.persistence.models import open_saved
from online_eb.records.keys import fields_of
from online_eb.report import incidents, plots, units
from online_eb.report.coefficients import coefficient_lines
from online_eb.report.findings import Findings, number
from online_eb.storage.atomic import StrPath, replacing
from online_eb.storage.stores import Address, located

_STYLE: Any = {
    "font.size": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "",
    "text.parse_math": False,
}
_MOST_COLUMNS = 6
_MARGIN = 0.1  # of a picture's width, to the left of its tick labels
_PER_CHARACTER = 0.02


class Picture(NamedTuple):
    title: str
    caption: str
    svg: str
    """The picture as SVG, in base 64."""


def write_report(model: RateModel | StrPath, path: StrPath, *, totals: Sequence[str] = ()) -> None:
    """Write the HTML report, whole or not at all.

    Parameters
    ----------
    model
        A monitor, a learner, a model file or a state folder. Only a monitor has the records that
        some sections need.
    path
        The file to write.
    totals
        Rules such as ">5", for the table of totals.

    Examples
    --------
    >>> from pathlib import Path
    >>> from online_eb import NewtonPoissonEB, report
    >>> model = NewtonPoissonEB("claims")
    >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
    >>> report.write_report(model, "report.html")
    >>> Path("report.html").read_text(encoding="utf-8").count("<img")
    2

    """
    save_page(render_report(model, totals=totals), path)


def save_page(page: str, path: Address) -> None:
    """Write a page whole or not at all."""
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def render_report(model: RateModel | StrPath, *, totals: Sequence[str] = ()) -> str:
    """Make the HTML report.

    Parameters
    ----------
    model, totals
        As in `write_report`.

    Returns
    -------
    The page, as text.

    Examples
    --------
    >>> import re
    >>> from online_eb import NewtonPoissonEB, report
    >>> model = NewtonPoissonEB("claims")
    >>> model.learn_many([0, 3, 1, 0, 2, 1, 0, 5] * 50)
    >>> re.findall("<h1>(.*)</h1>", report.render_report(model))
    ['Rates of claims']

    """
    if isinstance(model, str | os.PathLike):
        return page_for(*open_for_report(model), totals)
    monitor = monitor_of(model)
    return page_for(model, monitor.provenance if monitor else Provenance(), totals)


def open_for_report(address: Address) -> tuple[RateModel, Provenance]:
    """A saved model and what is known of it, with the rejected records of a state folder."""
    path = located(address)
    saved = open_saved(path)
    provenance = Provenance.from_state(saved.sections)
    if path.is_dir():
        provenance.row_stats.rejects = first_rejects(path, EXAMPLES)
    return saved.model, provenance


def page_for(
    model: RateModel, provenance: Provenance, totals: Sequence[str], check: bool = True
) -> str:
    """The page, with whatever a job has found beside the model."""
    import jinja2

    found = Findings(model, provenance.scoring, check)
    stats = provenance.row_stats
    if model.fleet is not None:
        scoring = Scoring.as_saved(provenance.scoring)
        stats = dataclasses.replace(stats, top=top_units(model, scoring))
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "number": number,
        "described": described,
        "each": np.atleast_1d,
        "when": units.when,
        "key": lambda key: ", ".join(map(str, fields_of(key))),
    }
    groups = found.groups()
    coefficients = []
    if "coefficients" in model.options:
        per = provenance.scoring.get("per", 1.0)
        coefficients = list(coefficient_lines(model, found.level, per))
    return environment.get_template("page.html").render(
        found=found,
        summary=list(found.summary()),
        pictures=list(_model_pictures(found)) if model.n else [],
        merging=list(_merging_pictures(found)),
        top=_top(found, stats) if stats.top else None,
        courses=_courses_picture(found),
        alerts=provenance.alerts[::-1],
        incidents=_incident_pictures(found) if "incidents" in model.options else None,
        totals=found.totals(totals),
        coefficients=coefficients,
        groups=groups,
        group_picture=_groups_picture(found, groups) if groups else None,
        rejects=stats.rejects[: model.n_skipped or None],
    )


def _model_pictures(found: Findings) -> Iterator[Picture]:
    truncated = found.schema.truncated
    joint = found.prior.dim > 1
    reference = found.reference
    least_count = 1 if truncated and not joint else 0
    joint_remark = " A unit's other counts move its estimate further." if joint else ""
    for k, name in enumerate(found.names):
        theirs = found.shown(reference.prior.marginal(k)) if reference else None
        pair = found.shown(found.prior.marginal(k)), theirs
        yield _picture(
            f"How rates of {name} are spread",
            "The distribution of true rates over all units, with chance taken out. Counts fix its "
            "broad shape, but not its fine detail: the reference is often spikier.",
            functools.partial(plots.plot_prior, *pair),
        )
        options = {
            "exposure": found.exposure / found.per,
            "level": found.level,
            "first": least_count,
        }
        yield _picture(
            f"From a count of {name} to a rate",
            "The further the line is from the raw count, the more of that count is put down to "
            f"chance.{joint_remark}",
            functools.partial(plots.plot_curve, *pair, **options),
        )
        if found.snapshot and not found.snapshot.censored.any():
            yield _picture(
                f"Fit to the counts of {name}",
                "Each bar hangs from the fitted number of units, and should end in the band around "
                "zero. One that reaches lower is a count seen more often than the model expects.",
                functools.partial(
                    plots.plot_rootogram,
                    found.prior,
                    found.snapshot,
                    coordinate=k,
                    truncated=truncated,
                ),
            )
    for a, b in itertools.islice(itertools.combinations(range(found.prior.dim), 2), 6):
        yield _picture(
            f"Rates of {found.names[a]} and {found.names[b]} together",
            "Darker areas hold more units. A slant means that one count says something of the "
            "other's rate.",
            functools.partial(plots.plot_joint, found.shown(found.prior), pair=(a, b)),
            xlabel=found.names[a][:40],
            ylabel=found.names[b][:40],
        )


def _merging_pictures(found: Findings) -> Iterator[Picture]:
    history, replayed = found.history()
    how = " The earlier points are from random parts of the records." if replayed else ""
    if len([check for check in history if check.hellinger]) > 1:
        yield _picture(
            "Agreement on counts",
            f"The distance between the two methods' predictions of counts, which should fall.{how}",
            functools.partial(plots.plot_merging, history),
        )
        yield _picture(
            "Agreement on rates",
            "The mean squared gap between the two methods' estimates of the same units.",
            functools.partial(plots.plot_merging, history, measure="regret"),
        )


def _top(found: Findings, stats: RowStats) -> dict[str, Any]:
    prefix = found.schema.prefixes[0]
    rows = [flattened(unit.row) for unit in stats.top]
    scores = [unit.scores for unit in stats.top]
    names = list(dict.fromkeys(itertools.chain(*rows)))
    used = set(map(folded, (*found.model.learner.schema.names, *found.schema.covariates)))
    others = [name for name in names if folded(name) not in used]
    hidden = others[max(_MOST_COLUMNS - len(used), 1) :]
    shown = [name for name in names if name not in hidden]
    naming = [name for name in fields_of(found.schema.unit) if name in names] or others[:1]
    labels = [" ".join(str(row.get(name)) for name in naming) for row in rows]
    labels = [label or str(place) for place, label in enumerate(labels, 1)]
    rates, low, high = [
        [score[prefix + name] for score in scores] for name in ("rate", "rate_low", "rate_high")
    ]
    picture = _picture(
        f"Highest rates of {found.names[0]}",
        "Ranked by the low end of the interval, so that luck with little data does not lead.",
        functools.partial(plots.plot_units, labels, rates, low, high),
    )
    cells = [[row.get(name) for name in shown] for row in rows]
    return {"picture": picture, "columns": shown, "rows": list(zip(cells, scores, strict=True))}


def _courses_picture(found: Findings) -> Picture | None:
    if found.model.fleet is None or not (
        courses := units.courses(found.model, found.level, found.per)
    ):
        return None
    return _picture(
        f"Rates of {found.names[0]} over time",
        "The units that are now highest, each from the time when it joined the top ones.",
        functools.partial(units.plot_courses, courses),
        top=0.85,  # the legend is above the axes
        xlabel=str(found.schema.time or "records")[:40],
    )


def _incident_pictures(found: Findings) -> list[Picture]:
    schema = found.model.schema
    steps = "windows" if found.model.fleet.has_windows else "records"
    return [
        _picture(
            incidents.title_of(incident, schema),
            incidents.caption_of(incident, schema),
            functools.partial(incidents.plot_incident, incident),
            xlabel=f"{steps} since it began",
            ylabel=found.names[incident.coordinate][:40],
        )
        for incident in reversed(found.model.fleet.incidents.latest)
    ]


def _groups_picture(
    found: Findings, groups: list[tuple[str, int | None, MixingDistribution]]
) -> Picture:
    priors = [prior.marginal(0) for _, _, prior in groups]
    low, high = zip(*(prior.interval(0.9) for prior in priors), strict=True)
    labels = [label for label, _, _ in groups]
    means = [prior.mean for prior in priors]
    return _picture(
        f"Rates of {found.names[0]} in the largest groups",
        "Each group's average, and the range of nine in ten of its units.",
        functools.partial(plots.plot_units, labels, means, low, high),
    )


def _picture(
    title: str, caption: str, draw: Callable[..., Any], top: float = 0.93, **labels: str
) -> Picture:
    import matplotlib
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # text stays text, so the browser finds a font
        figure = Figure(figsize=(4.6, 3.2))
        axes = draw(ax=figure.add_subplot())
        axes.set(**labels)
        # A layout engine would draw it all twice, and only the left margin varies.
        ticks = axes.yaxis.get_major_formatter().format_ticks(axes.get_yticks())
        left = _MARGIN + _PER_CHARACTER * max(map(len, ticks), default=0)
        figure.subplots_adjust(left=left, right=0.96, bottom=0.15, top=top)
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    printable = svg.getvalue().translate(None, bytes(range(9)) + b"\x0b\x0c" + bytes(range(14, 32)))
    return Picture(title, caption, base64.b64encode(printable).decode())
