"""Scoring finite files with a model that has already learnt."""

from __future__ import annotations

from collections.abc import Sequence

from online_eb.io.options import ReadContext, ReadOptions
from online_eb.jobs.files.job import open_job
from online_eb.jobs.rows.scores import Scoring
from online_eb.monitoring.provenance import Provenance
from online_eb.newton.interface import RateModel
from online_eb.records.schema import Schema
from online_eb.storage.stores import Address


def predict_files(
    files: Sequence[Address],
    model: RateModel,
    schema: Schema,
    scoring: Scoring,
    options: ReadOptions,
    *,
    output: Address | None,
    skip_invalid: bool,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Provenance:
    """Score the columns that `schema` names. With no output, only find the top units."""
    skip_invalid = skip_invalid or model.learner.invalid == "skip"
    with open_job(files, schema, ReadContext(options), skip_invalid, workers, scheduler) as job:
        if model.adjuster is not None:
            job.adjust_by(model.adjuster.known_coefficients())
        job.score(model, job.with_cutoffs(model, scoring), rank=output is None, output=output)
    return job.provenance
