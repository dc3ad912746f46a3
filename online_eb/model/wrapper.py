"""The base of models that wrap another."""

from __future__ import annotations

import abc
import copy
from typing import Any, ClassVar, Self

from river import base

from online_eb.errors import InputError
from online_eb.messages import Notes
from online_eb.model.data import Data
from online_eb.model.estimator import RateModel
from online_eb.model.settings import Setting
from online_eb.storage import container


class Delegated:
    """An attribute of the model inside a wrapper, to be read and assigned through the wrapper."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, wrapper: ModelWrapper | None, owner: type) -> Any:
        return self if wrapper is None else getattr(wrapper.model, self._name)

    def __set__(self, wrapper: ModelWrapper, value: object) -> None:
        getattr(wrapper.model, self._name)  # if the model has no such thing, this says so
        setattr(wrapper.model, self._name, value)


class ModelWrapper(base.Wrapper[RateModel], RateModel, base.MiniBatchRegressor):
    """A model that adds a part to another, or watches it. It has sections of its own in a file."""

    rebuilt: ClassVar[set[str]] = set()
    """The attributes that `set_state` makes. Any others, such as a user's, are pickled whole."""

    model: Any = Setting()

    on = Delegated()
    exposure = Delegated()
    trials = Delegated()
    by = Delegated()
    gamma = Delegated()
    alpha = Delegated()
    memory = Delegated()
    truncated = Delegated()
    grid = Delegated()
    initial = Delegated()
    average = Delegated()
    safeguard = Delegated()
    invalid = Delegated()
    refine = Delegated()
    fixed_grid = Delegated()

    @abc.abstractmethod
    def own_sections(self) -> container.Document:
        """Give what it adds to its model's state."""

    @abc.abstractmethod
    def set_state(self, model: RateModel, document: container.Document) -> None:
        """Become the wrapper that `get_state` gave, around its model."""

    @property
    def learner(self) -> Any:
        return self.model.learner

    @property
    def binding_settings(self) -> dict[str, Any]:
        return self.model.binding_settings

    # River asks wrappers to take any keywords, so these have to refuse a misspelt one themselves.

    def learn_one(self, x: dict[Any, Any], y: Any = None, w: int = 1, **kwargs: Any) -> None:
        if kwargs:
            _refuse_unknown(kwargs)
        RateModel.learn_one(self, x, y, w)

    def learn_many(self, X: Any, y: Any = None, w: Any = None, **kwargs: Any) -> None:
        _refuse_unknown(kwargs)
        super().learn_many(X, y, w)

    def predict_one(self, x: dict[Any, Any], **kwargs: Any) -> Any:
        _refuse_unknown(kwargs)
        return self._scorer.predict_one(x)

    def predict_many(self, X: Any, **kwargs: Any) -> Any:
        _refuse_unknown(kwargs)
        return self._scorer.predict_many(X)

    def score_one(
        self,
        x: dict[Any, Any],
        level: float = 0.9,
        above: float | None = None,
        below: float | None = None,
        **kwargs: Any,
    ) -> dict[str, float]:
        _refuse_unknown(kwargs)
        return self._scorer.score_one(x, level, above, below)

    @property
    def _scorer(self) -> Any:
        """What does the scoring: the wrapper's own path, unless it only watches its model."""
        return super()

    # Settings

    def _options_under(self, settings: dict[str, Any]) -> set[str]:
        return settings["model"].options | self.options_added(settings)

    def _checked(self, settings: dict[str, Any]) -> dict[str, Any]:
        model = settings["model"]
        if not isinstance(model, RateModel):
            raise InputError(f"model must be a learner, such as NewtonPoissonEB(), not {model!r}")
        return settings

    def _require_inside(self, settings: dict[str, Any], *misplaced: str) -> None:
        """Refuse to go around a monitor, or a model with any of these options."""
        model = settings["model"]
        if model.unwatched is not model or model.options.intersection(misplaced):
            self.check_options(self._options_under(settings))  # a conflict is named first
            raise InputError(
                f"a {type(self).__name__} cannot go around a {type(model).__name__}. The order is "
                "MergingMonitor(UnitTracker(CovariateAdjusted(learner))), with any wrapper left out"
            )

    def fit_baselines(self, data: Data, notes: Notes, afresh: bool) -> None:
        self.model.fit_baselines(data, notes, afresh)

    def _adopt(self, settings: dict[str, Any]) -> None:
        if self._is_assembled:
            self.model.wrappers.discard(self)
        settings["model"].wrappers.add(self)
        super()._adopt(settings)

    def _assemble(self) -> None:
        self.lock = self.model.lock
        self.path = self.model.path

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model"}

    @property
    def _wrapped_model(self) -> RateModel:
        return self.model

    # Saving and copying

    def get_state(self) -> container.Document:
        own = self.own_sections()  # first, as that may hand waiting records to the model
        return self.model.get_state() | own

    @classmethod
    def from_state(cls, model: RateModel, document: container.Document) -> Self:
        """Make the wrapper that `get_state` gave, around its model."""
        wrapper = cls.__new__(cls)
        wrapper.set_state(model, document)
        return wrapper

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            return container.for_pickle(copy.deepcopy(self.own_sections()), self._objects)

    def __setstate__(self, state: dict[str, Any]) -> None:
        document, objects = container.from_pickle(state)
        self.set_state(objects["model"], document)
        vars(self).update(objects)

    @property
    def _objects(self) -> dict[str, Any]:
        """The attributes that are pickled as they are."""
        rebuilt = {"lock", "path", "wrappers", *self.setting_names, *self.rebuilt} - {"model"}
        return {name: value for name, value in vars(self).items() if name not in rebuilt}


def _refuse_unknown(keywords: dict[str, Any]) -> None:
    for name in keywords:
        if name != "t":  # a River pipeline hands its time to every step that takes keywords
            raise TypeError(f"there is no keyword argument {name!r}")
