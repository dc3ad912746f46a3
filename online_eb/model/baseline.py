"""The part of a model that says what a record's context multiplies its rate by."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from online_eb.limits import MAX_EXPOSURE, MIN_EXPOSURE
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.covariates import Covariates
from online_eb.records.records import Record, Records


class Baseline(abc.ABC):
    """A factor that is known before the count is. A model's baselines multiply."""

    @abc.abstractmethod
    def of(self, records: Records, covariates: Covariates) -> Floats:
        """Give each record's factor."""

    @abc.abstractmethod
    def of_one(self, record: Record, x: Mapping[Any, Any]) -> float:
        """Give the factor of one record, read from the dict `x`, with the very bits of `of`."""

    def disbelieved(self, covariates: Covariates) -> dict[str, Mask]:
        """For each covariate that it reads as a number, say which values are too wild to use."""
        return {}

    def check_ready(self) -> None:
        """Raise an error that says what to do, if it cannot give factors yet."""


def with_baselines(
    records: Records, baselines: Sequence[Baseline], covariates: Covariates
) -> Records:
    """Multiply each exposure by its baseline, within the range that the prior accepts."""
    if not baselines:
        return records
    factors = np.prod([baseline.of(records, covariates) for baseline in baselines], axis=0)
    own = records.exposures_or_ones
    exposures = np.where(own > 0, np.clip(own * factors, MIN_EXPOSURE, MAX_EXPOSURE), 0.0)
    return dataclasses.replace(records, exposures=exposures, baselines=factors)


def with_baseline(record: Record, baselines: Sequence[Baseline], x: Mapping[Any, Any]) -> Record:
    """Multiply one record's exposure by its baseline, as `with_baselines` does for a batch."""
    factor = math.prod([baseline.of_one(record, x) for baseline in baselines])
    exposure = record.exposure
    if exposure > 0:
        exposure = min(max(exposure * factor, MIN_EXPOSURE), MAX_EXPOSURE)
    return Record(record.counts, exposure, record.group, record.unit, record.time, factor)
