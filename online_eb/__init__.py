"""Streaming empirical Bayes for counts.

Names are imported on first use, so that the command line starts without numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from online_eb.errors import InputError, ServiceError, StateError
    from online_eb.io.models import load
    from online_eb.io.sources import open_source
    from online_eb.io.state import StateFolder
    from online_eb.jobs.files import fit_files
    from online_eb.jobs.merging import merge
    from online_eb.jobs.streaming import stream
    from online_eb.mixing.decisions import discoveries
    from online_eb.mixing.distribution import MixingDistribution
    from online_eb.mixing.metrics import empirical_mse, empirical_regret, hellinger, regret
    from online_eb.mixing.predictive import CountDistribution
    from online_eb.monitor import MergingMonitor
    from online_eb.newton.joint import JointNewtonPoissonEB
    from online_eb.newton.single import NewtonPoissonEB

__all__ = [
    "CountDistribution",
    "InputError",
    "JointNewtonPoissonEB",
    "MergingMonitor",
    "MixingDistribution",
    "NewtonPoissonEB",
    "ServiceError",
    "StateError",
    "StateFolder",
    "discoveries",
    "empirical_mse",
    "empirical_regret",
    "fit_files",
    "hellinger",
    "load",
    "merge",
    "open_source",
    "regret",
    "stream",
]

_HOMES = (
    "errors",
    "mixing.decisions",
    "mixing.predictive",
    "mixing.distribution",
    "mixing.metrics",
    "newton.single",
    "newton.joint",
    "monitor",
    "io.models",
    "io.sources",
    "io.state",
    "jobs.files",
    "jobs.merging",
    "jobs.streaming",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if name in module.__all__:
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
