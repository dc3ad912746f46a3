"""What becomes of bad records that come from Python."""

from __future__ import annotations

import warnings

from online_eb.errors import InputError, SkippedRecordsWarning
from online_eb.records.native import TEXT_ADVICE, Checked, InvalidRecordError

_SUSPICIOUS = 10  # this many bad records and no good one suggest a mistake in the set-up


class Skips:
    """Raises the error of a bad record, or if that `is_allowed`, counts it and goes on."""

    def __init__(self) -> None:
        self.is_allowed = False
        self.n = 0
        self._has_warned = False

    def permit(self, checked: Checked) -> Checked:
        """Return a batch, unless it has a bad record and those are not to be skipped."""
        if checked.problem and not self.is_allowed:
            raise InputError(checked.problem)
        return checked

    def add_one(self, error: InvalidRecordError, learnt: int) -> None:
        """Count a bad record or raise its error, in a model that has `learnt` so many others."""
        if not self.is_allowed:
            raise error
        self.n += 1
        if not learnt:
            self._warn(str(error), is_sure=False)

    def add(self, checked: Checked, learnt: int) -> None:
        """Count a batch's bad records, in a model that has `learnt` so many others."""
        records, valid, problem = checked
        self.n += len(valid) - len(records)
        if problem and len(valid) and not len(records) and not learnt:
            self._warn(problem, is_sure=len(valid) > 1)

    def _warn(self, problem: str, is_sure: bool) -> None:
        if not self._has_warned and (is_sure or self.n >= _SUSPICIOUS or TEXT_ADVICE in problem):
            self._has_warned = True
            message = f"every record so far has been skipped, so nothing is learnt: {problem}"
            warnings.warn(message, SkippedRecordsWarning, stacklevel=4)
