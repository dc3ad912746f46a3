"""Streaming empirical Bayes for counts."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from online_eb.alerts.detector import SurpriseDetector
    from online_eb.covariates.adjusted import CovariateAdjusted
    from online_eb.errors import InputError, ServiceError, StateError
    from online_eb.io.sources import open_source
    from online_eb.jobs.backtest.backtesting import backtest
    from online_eb.jobs.backtest.results import Backtest
    from online_eb.jobs.fit.fitting import fit_files
    from online_eb.jobs.merging import merge
    from online_eb.jobs.predicting import predict_files
    from online_eb.jobs.stream.streaming import stream
    from online_eb.mixing.decisions import discoveries
    from online_eb.mixing.distribution import MixingDistribution
    from online_eb.mixing.metrics import empirical_mse, empirical_regret, hellinger, regret
    from online_eb.mixing.predictive import CountDistribution
    from online_eb.monitoring.comparison import Comparison
    from online_eb.monitoring.monitor import MergingMonitor
    from online_eb.newton.binomial import NewtonBinomialEB
    from online_eb.newton.joint import JointNewtonPoissonEB
    from online_eb.newton.single import NewtonPoissonEB
    from online_eb.persistence.models import load
    from online_eb.persistence.state import StateFolder
    from online_eb.records.ranges import Between
    from online_eb.units.tracker import UnitTracker

__version__ = "0.6.0"

__all__ = [
    "Backtest",
    "Between",
    "Comparison",
    "CountDistribution",
    "CovariateAdjusted",
    "InputError",
    "JointNewtonPoissonEB",
    "MergingMonitor",
    "MixingDistribution",
    "NewtonBinomialEB",
    "NewtonPoissonEB",
    "ServiceError",
    "StateError",
    "StateFolder",
    "SurpriseDetector",
    "UnitTracker",
    "backtest",
    "discoveries",
    "empirical_mse",
    "empirical_regret",
    "fit_files",
    "hellinger",
    "load",
    "merge",
    "open_source",
    "predict_files",
    "regret",
    "stream",
]

# Names are imported on first use, so that the command line starts without numba.
_HOMES = {
    "Backtest": "jobs.backtest.results",
    "Between": "records.ranges",
    "Comparison": "monitoring.comparison",
    "CountDistribution": "mixing.predictive",
    "CovariateAdjusted": "covariates.adjusted",
    "InputError": "errors",
    "JointNewtonPoissonEB": "newton.joint",
    "MergingMonitor": "monitoring.monitor",
    "MixingDistribution": "mixing.distribution",
    "NewtonBinomialEB": "newton.binomial",
    "NewtonPoissonEB": "newton.single",
    "ServiceError": "errors",
    "StateError": "errors",
    "StateFolder": "persistence.state",
    "SurpriseDetector": "alerts.detector",
    "UnitTracker": "units.tracker",
    "backtest": "jobs.backtest.backtesting",
    "discoveries": "mixing.decisions",
    "empirical_mse": "mixing.metrics",
    "empirical_regret": "mixing.metrics",
    "fit_files": "jobs.fit.fitting",
    "hellinger": "mixing.metrics",
    "load": "persistence.models",
    "merge": "jobs.merging",
    "open_source": "io.sources",
    "predict_files": "jobs.predicting",
    "regret": "mixing.metrics",
    "stream": "jobs.stream.streaming",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
