"""The base of models that wrap another."""

from __future__ import annotations

import abc
import copy
from typing import Any, ClassVar, Self

from river import base

from online_eb.errors import InputError
from online_eb.mixing.distribution import MixingDistribution
from online_eb.newton.interface import Progress, RateModel, no_progress
from online_eb.newton.learner import Learner
from online_eb.newton.settings import SETTINGS
from online_eb.numerics.arrays import Floats
from online_eb.prior.readouts import Readouts
from online_eb.records.records import Record, Records
from online_eb.records.snapshot import Snapshot
from online_eb.storage import container


class ModelWrapper(base.Wrapper[RateModel], RateModel, base.MiniBatchRegressor):
    """Does all that `model` does. A subclass overrides the steps that it has a part in.

    The model's other attributes are the wrapper's too, and so setting one sets the model's.
    """

    def __init__(self, model: RateModel) -> None:
        if not isinstance(model, RateModel):
            raise InputError(f"model must be a learner, such as NewtonPoissonEB(), not {model!r}")
        self.model = model

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SETTINGS:
            setattr(self.model, name, value)
            return
        super().__setattr__(name, value)
        if name == "model":
            self.lock = value.lock

    @property
    def learner(self) -> Learner:
        return self.model.learner

    @property
    def tracker(self) -> Any:
        return self.model.tracker

    @property
    def adjuster(self) -> Any:
        return self.model.adjuster

    def admit_one(self, x: dict[Any, Any]) -> Record | None:
        return self.model.admit_one(x)

    def admit_many(self, X: Any) -> Records:
        return self.model.admit_many(X)

    def learn_record(self, record: Record) -> None:
        self.model.learn_record(record)

    def learn_records(self, records: Records, readouts: Readouts | None = None) -> Floats:
        return self.model.learn_records(records, readouts)

    def learn_snapshot(self, snapshot: Snapshot, progress: Progress = no_progress) -> None:
        self.model.learn_snapshot(snapshot, progress)

    def score_records(self, records: Records, readouts: Readouts) -> Floats:
        return self.model.score_records(records, readouts)

    def count_skipped(self, records: int) -> None:
        self.model.count_skipped(records)

    def replace_prior(self, prior: MixingDistribution, records: int) -> None:
        self.model.replace_prior(prior, records)

    def relearn(self, snapshot: Snapshot) -> None:
        self.model.relearn(snapshot)

    def get_state(self) -> container.Document:
        return self.model.get_state()

    def predict_one(self, x: dict[Any, Any], **kwargs: Any) -> Any:
        """The model's prediction."""
        return self.model.predict_one(x)  # type: ignore[attr-defined]

    def score_one(
        self, x: dict[Any, Any], level: float = 0.9, above: float | None = None, **kwargs: Any
    ) -> dict[str, float]:
        """The model's scores."""
        return self.model.score_one(x, level, above)  # type: ignore[attr-defined]

    def predict_many(self, X: Any, **kwargs: Any) -> Any:
        """The model's predictions."""
        return self.model.predict_many(X)  # type: ignore[attr-defined]

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """A new wrapper around a new model; with `include_attributes`, a trained copy."""
        if not include_attributes:
            return super().clone(new_params)
        twin = copy.deepcopy(self)
        for name, value in (new_params or {}).items():
            setattr(twin, name, copy.deepcopy(value))
        return twin

    @property
    def _wrapped_model(self) -> RateModel:
        return self.model


class SavedWrapper(ModelWrapper):
    """A wrapper whose own state is some sections of a model file, in files and pickles alike."""

    in_sections: ClassVar[set[str]]
    """The attributes that those stand for. Any other, such as `model`, is pickled as it is."""

    @abc.abstractmethod
    def own_sections(self) -> container.Document:
        """What it adds to its model's state."""

    @abc.abstractmethod
    def set_state(self, model: RateModel, document: container.Document) -> None:
        """Become the wrapper that `get_state` gave, around its model."""

    def get_state(self) -> container.Document:
        return self.model.get_state() | self.own_sections()

    @classmethod
    def from_state(cls, model: RateModel, document: container.Document) -> Self:
        """The wrapper that `get_state` gave, around its model."""
        wrapper = cls.__new__(cls)
        wrapper.set_state(model, document)
        return wrapper

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            others = vars(self).keys() - self.in_sections - {"lock"}
            objects = {name: value for name, value in vars(self).items() if name in others}
            return container.for_pickle(copy.deepcopy(self.own_sections()), objects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        document, objects = container.from_pickle(state)
        self.set_state(objects["model"], document)
        vars(self).update(objects)
