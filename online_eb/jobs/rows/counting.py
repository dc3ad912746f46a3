"""How a job's rows make counts: by a column, as events, by a condition or as running totals."""

from __future__ import annotations

import dataclasses
from collections.abc import Set
from typing import Any

from online_eb import options
from online_eb.errors import InputError
from online_eb.io.conditions import Texts, spelt_conditions
from online_eb.io.options import ReadContext
from online_eb.messages import option
from online_eb.model.estimator import RateModel
from online_eb.records.schema import Schema

_ROWS = "rows"


@dataclasses.dataclass(frozen=True)
class Counting:
    """The options of those names, which `fit_files` documents."""

    events: bool
    count_if: tuple[str, ...]
    counter: bool
    counter_exposure: bool

    @classmethod
    def of(cls, events: bool, count_if: Texts, counter: bool, counter_exposure: bool) -> Counting:
        """Read the options as users give them. Rows that a condition counts are events."""
        conditions = spelt_conditions(count_if, "count_if")
        return cls(events or bool(conditions), conditions, counter, counter_exposure)

    @property
    def options(self) -> set[str]:
        """The names that the table of options has for these."""
        return options.given(**dataclasses.asdict(self) | {"count_if": bool(self.count_if)})

    @property
    def settings(self) -> dict[str, Any]:
        """What a state keeps of these, beside whether rows are events."""
        own = dataclasses.asdict(self) | {"count_if": list(self.count_if)}
        return {name: value for name, value in own.items() if value and name != "events"}

    def of_model(self, names: Set[str]) -> set[str]:
        """Give a model's options. Under a condition, its exposure only names a column to write."""
        return set(names) - {"exposure"} if self.count_if else set(names)

    def check_fit(self, model: RateModel, context: ReadContext, **others: object) -> None:
        """Refuse options that do not go together in a fit, and note those that are weakened."""
        in_force = self.of_model(model.options) | self.options
        in_force |= options.given(fit=True, hidden=context.options.suppressed, **others)
        options.check(in_force)
        for sentence in options.fallbacks(in_force).values():
            context.notes.add(sentence)

    def prepare(self, model: RateModel) -> None:
        """Give a model the exposure that a condition calls for, if it has none."""
        if not self.count_if or model.schema.exposure is not None:
            return
        if model.n:
            flag = option("count_if")
            raise InputError(
                f"the model's rates are not per row, as {flag} needs. Leave out {flag}"
            )
        model.learner.exposure = _ROWS

    def applied_to(self, schema: Schema) -> Schema:
        """Give the schema by which the rows are read."""
        exposure = None if self.count_if else schema.exposure
        own = dataclasses.asdict(self)
        if schema.has_trials:  # a total of successes is out of a total of trials
            own["counter_exposure"] = self.counter
        return dataclasses.replace(schema, exposure=exposure, **own)
