"""Streaming empirical Bayes for counts.

Names are imported on first use, so that the command line starts without numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from online_eb.errors import InputError, StateError
    from online_eb.io.models import load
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
    "StateError",
    "discoveries",
    "empirical_mse",
    "empirical_regret",
    "hellinger",
    "load",
    "regret",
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
