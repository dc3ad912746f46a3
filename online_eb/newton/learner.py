"""What the one-count and the joint learner share: their settings, and the parts that follow."""

from __future__ import annotations

import copy
import math
import threading
from typing import Any, ClassVar, Literal, Self

from online_eb import options
from online_eb.errors import InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.model.estimator import RateModel
from online_eb.model.history import RecordAlone
from online_eb.model.path import Path
from online_eb.model.settings import Setting
from online_eb.model.skips import Skips
from online_eb.newton import saving
from online_eb.newton.settings import GridPoints, check_change, checked_settings, design_for
from online_eb.prior.prior import Prior
from online_eb.records.keys import Key
from online_eb.records.observation import POISSON, TRUNCATED, Observation
from online_eb.records.schema import Schema
from online_eb.storage import container

GAMMA = 0.67  # averaging likes long steps, and the theory asks for more than 2/3
ALPHA = 4.0

_Points = GridPoints  # pickles of format version 1 look for it here, under this name


class Learner(RateModel):
    """A model with an observation and a prior. `NewtonPoissonEB` documents the parameters."""

    kind: ClassVar[str]
    """What a model file calls this class."""
    is_joint = False

    on: Any = Setting()
    exposure: Any = Setting()
    by: Any = Setting()
    gamma: Any = Setting()
    alpha: Any = Setting()
    memory: Any = Setting()
    truncated: Any = Setting()
    grid: Any = Setting()
    initial: Any = Setting()
    average: Any = Setting()
    safeguard: Any = Setting()
    invalid: Any = Setting()
    refine: Any = Setting()

    def __init__(
        self,
        on: Any = "count",
        exposure: str | None = None,
        *,
        by: Key | None = None,
        gamma: float = GAMMA,
        alpha: float = ALPHA,
        memory: float | None = None,
        truncated: bool = False,
        grid: Any = None,
        initial: MixingDistribution | None = None,
        average: bool = True,
        safeguard: bool = True,
        invalid: Literal["raise", "skip"] = "raise",
        refine: bool = True,
    ) -> None:
        settings = {
            "on": on,
            "exposure": exposure,
            "by": by,
            "gamma": gamma,
            "alpha": alpha,
            "memory": memory,
            "truncated": truncated,
            "grid": grid,
            "initial": initial,
            "average": average,
            "safeguard": safeguard,
            "invalid": invalid,
            "refine": refine,
        }
        self._configure(settings)

    @property
    def learner(self) -> Learner:
        return self

    @property
    def binding_settings(self) -> dict[str, Any]:
        settings = self.settings
        settings["initial"] = self.initial is not None
        return {
            "count": settings.pop("on"),
            "trials": self.exposure if self.schema.has_trials else None,
            **settings,
            "unit": None,
            "time": None,
            "covariate": [],
        }

    def options_added(self, settings: dict[str, Any]) -> set[str]:
        return self._schema_for(settings).options | options.given(
            memory=settings["memory"],
            truncated=bool(settings["truncated"]),
            grid=settings["grid"],
            no_safeguard=not settings["safeguard"],
            refine=bool(settings["refine"]),
        )

    def _observation_for(self, settings: dict[str, Any]) -> Observation:
        return TRUNCATED if settings["truncated"] else POISSON

    def _schema_for(self, settings: dict[str, Any]) -> Schema:
        return Schema(
            settings["on"] if self.is_joint else (settings["on"],),
            settings["exposure"],
            settings["by"],
            observation=self._observation_for(settings),
            joint=self.is_joint,
        )

    def _checked(self, settings: dict[str, Any]) -> dict[str, Any]:
        settings = checked_settings(settings, self.is_joint)
        ceiling = 1.0 if self._observation_for(settings).has_trials else math.inf
        if settings["initial"] is not None and settings["initial"].ceiling != ceiling:
            raise InputError(f"initial must be a distribution whose ceiling is {ceiling:g}")
        if self._is_assembled and self.n:
            check_change(self.settings, settings, self.path.prior.has_baseline)
        return settings

    def _assemble(self) -> None:
        schema = self._schema_for(self.settings)
        refines = "refine" in self.options - options.fallbacks(self.options).keys()
        design = design_for(self.settings, schema, refines)
        if self._is_assembled:
            self.path.prior.redesign(design)
            self.path = Path(schema, (), self.path.history, self.path.skips)
        else:
            self.lock = threading.RLock()
            self.path = Path(schema, (), RecordAlone(Prior(design)), Skips())
        self.path.skips.is_allowed = self.invalid == "skip"

    @classmethod
    def _paper(cls, grid: Any, gamma: float, others: dict[str, Any]) -> Self:
        others = {"alpha": 1.0, "average": False, "safeguard": False, "refine": False, **others}
        return cls(grid=grid, gamma=gamma, **others)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"gamma", "alpha", "memory"}

    # Saving and copying

    def get_state(self) -> container.Document:
        section = {
            "kind": self.kind,
            "params": saving.params_of(self.settings),
            "n_skipped": self.n_skipped,
            "has_baseline": self.path.prior.has_baseline,
            **self.path.prior.get_state(),
        }
        return {"model": section}

    @classmethod
    def from_state(cls, document: container.Document) -> Self:
        """Make the learner that `get_state` gave."""
        learner = cls.__new__(cls)
        learner.set_state(document)
        return learner

    def set_state(self, document: container.Document) -> None:
        """Become the learner that `get_state` gave."""
        section = saving.upgraded(document["model"])
        Learner.__init__(self, **saving.settings_from(section["params"]))
        if section["has_baseline"]:
            self.path.prior.expect_baselines()
        self.path.prior.set_state(section)
        self.count_skipped(int(section["n_skipped"]))

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            document = copy.deepcopy(self.get_state())
        # All else was put there by the user or by a subclass, and is pickled as it is.
        rebuilt = {"lock", "path", "wrappers", *self.setting_names}
        extras = {name: value for name, value in vars(self).items() if name not in rebuilt}
        return container.for_pickle(document, extras)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if container.is_versioned(state):
            document, extras = container.from_pickle(state)
        else:
            document, extras = saving.upgraded_pickle(state, self.setting_names)
        self.set_state(document)
        vars(self).update(extras)
