"""A model's parameters. Assigning to one takes effect at once, or is refused before any change."""

from __future__ import annotations

import abc
import copy
import functools
import threading
import weakref
from collections.abc import Set
from typing import Any, ClassVar, Self

from river import base

from online_eb import options


class Setting:
    """A parameter of a `Configurable`. Reading it is plain attribute access."""

    def __set_name__(self, owner: type[Configurable], name: str) -> None:
        self._name = name
        owner.setting_names = (*owner.setting_names, name)

    def __set__(self, model: Configurable, value: object) -> None:
        model.change_settings({self._name: value})


class Configurable(base.Estimator):
    """A River estimator that puts its parts together anew whenever a `Setting` changes.

    Attributes
    ----------
    lock
        Every call that reads or changes what was learnt holds this, so threads take turns. A
        wrapper shares its model's.

    """

    setting_names: ClassVar[tuple[str, ...]] = ()

    lock: threading.RLock

    @abc.abstractmethod
    def options_added(self, settings: dict[str, Any]) -> set[str]:
        """Name the options that these settings stand for, as the table of options does."""

    @abc.abstractmethod
    def _checked(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Return settings in the form in which they are kept, unless one cannot be used."""

    @abc.abstractmethod
    def _assemble(self) -> None:
        """Bring the parts in line with the settings, and keep whatever has been learnt."""

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {name: getattr(self, name) for name in self.setting_names}

    @property
    def options(self) -> set[str]:
        """The options that are in force, in this model and in any inside it."""
        return self._options_under(self.settings)

    @functools.cached_property
    def wrappers(self) -> weakref.WeakSet[Configurable]:
        """The models that hold this one. They have a say in its settings, and hear of changes."""
        return weakref.WeakSet()

    def change_settings(self, changes: dict[str, Any]) -> None:
        """Assign to several parameters at once."""
        if not self._is_assembled:  # a subclass is assigning ahead of the constructor
            vars(self).update(changes)
            return
        with self.lock:
            self._configure(self.settings | changes)

    def check_options(self, in_force: Set[str]) -> None:
        """Refuse options that conflict with one another, or with those of any wrapper."""
        options.check(in_force)
        for wrapper in self.wrappers:
            wrapper.check_options(in_force | wrapper.options_added(wrapper.settings))

    def reassemble(self) -> None:
        """Put the parts together, in this model and in all that hold it."""
        self._assemble()
        for wrapper in list(self.wrappers):
            wrapper.reassemble()

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """Make a model with the same settings.

        Parameters
        ----------
        new_params
            Any settings that are to differ. Those of a model inside a wrapper are given as River
            takes them, such as `{"model": (NewtonPoissonEB, {"gamma": 0.8})}`.
        include_attributes
            Whether the copy keeps what has been learnt.

        Returns
        -------
        The new model.

        """
        if not include_attributes:
            return super().clone(new_params)
        twin = copy.deepcopy(self)
        _apply(twin, new_params or {})
        return twin

    @property
    def _is_assembled(self) -> bool:
        return "lock" in vars(self)

    def _options_under(self, settings: dict[str, Any]) -> set[str]:
        return self.options_added(settings)

    def _configure(self, settings: dict[str, Any]) -> None:
        settings = self._checked(settings)
        self.check_options(self._options_under(settings))
        self._adopt(settings)

    def _adopt(self, settings: dict[str, Any]) -> None:
        """Take on settings unchecked. Loading does so, since whatever was saved must open."""
        vars(self).update(settings)
        self.reassemble()


def _apply(model: Configurable, params: dict[str, Any]) -> None:
    """Change a copy's parameters in place, with River's pairs of a class and its parameters."""
    changes = {}
    for name, value in params.items():
        inner = getattr(model, name, None)
        if not (isinstance(inner, base.Base) and isinstance(value, tuple)):
            changes[name] = copy.deepcopy(value)
        elif isinstance(inner, Configurable):
            _apply(inner, value[1])
        else:
            changes[name] = inner.clone(value[1])
    model.change_settings(
        {name: changes.pop(name) for name in model.setting_names if name in changes}
    )
    for name, value in changes.items():  # a subclass's own parameters, or those of a model inside
        setattr(model, name, value)
