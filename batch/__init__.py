"""Batch references: each is fitted to a `Snapshot` or to an array of counts."""

from online_eb.batch.classical import BetaBinomial, GammaPoisson, Robbins
from online_eb.batch.dirichlet import DirichletProcessEB
from online_eb.batch.npmle import NPMLE
from online_eb.batch.totals import Total, Unseen
from online_eb.records.snapshot import Snapshot

__all__ = [
    "NPMLE",
    "BetaBinomial",
    "DirichletProcessEB",
    "GammaPoisson",
    "Robbins",
    "Snapshot",
    "Total",
    "Unseen",
]
