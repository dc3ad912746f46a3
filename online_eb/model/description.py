"""A model in brief, for `online-eb show` and for notebooks."""

from __future__ import annotations

import html
from typing import Any

import numpy as np

from online_eb.model.path import Path


def facts_of(path: Path, per: float) -> dict[str, Any]:
    """List a model's columns, how much it has learnt, and where its rates lie."""
    schema = path.schema
    prior = path.prior
    g = prior.distribution()
    if per != 1 and not path.baselines:  # with those, G is of factors and not of rates
        g = g.scaled(per)
    facts = {
        "count": schema.counts if schema.joint else schema.counts[0],
        "trials" if schema.has_trials else "exposure": schema.exposure,
        "n": prior.n,
        "rejected": path.skips.n,
        "mean_rate": np.asarray(g.mean).tolist(),
        "median_rate": np.asarray(g.quantile(0.5)).tolist(),
        "interval_90": np.asarray(g.interval(0.9)).T.tolist(),
    }
    optional = {
        "by": schema.by,
        "groups": len(prior.group_labels) or None,
        "refine": prior.design.refines,
        "memory": prior.design.memory,
        "truncated": schema.truncated or None,
        "covariates": list(schema.covariates) or None,
    }
    known = {name: value for name, value in optional.items() if value is not None}
    return facts | path.history.facts | known


def as_html(title: str, facts: dict[str, Any]) -> str:
    """Lay facts out as a table."""
    rows = [
        f"<tr><th>{name.replace('_', ' ')}</th><td>{html.escape(_brief(value))}</td></tr>"
        for name, value in facts.items()
        if value is not None
    ]
    return f"<table><caption>{html.escape(title)}</caption>{''.join(rows)}</table>"


def _brief(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_brief, value))})"
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)
