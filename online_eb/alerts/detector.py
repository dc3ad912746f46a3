"""A tracker as one of River's anomaly detectors."""

from __future__ import annotations

from typing import Any

from river import base

from online_eb.alerts.incidents import Rule
from online_eb.errors import InputError
from online_eb.model.estimator import RateModel

__all__ = ["SurpriseDetector"]

_COLUMNS = {1: ("surprise", "sustained"), -1: ("surprise_low", "sustained_low")}


class SurpriseDetector(base.AnomalyDetector):
    """Gives each record one score, its highest surprise, so that River's filters can take it.

    A tracker keeps incidents out of its baseline by itself, and has to see them to know when they
    end. So teach it every record yourself, as a filter may hold the surprising ones back.

    Parameters
    ----------
    tracker
        A `UnitTracker`, or a monitor around one.
    alert_on
        The side that counts: "high", "low" or "both".

    Examples
    --------
    >>> from river import anomaly
    >>> from online_eb import NewtonPoissonEB, SurpriseDetector, UnitTracker
    >>> detector = SurpriseDetector(UnitTracker(NewtonPoissonEB("errors"), unit="host"))
    >>> alarm = anomaly.ThresholdFilter(detector, threshold=4)
    >>> for minute in range(200):
    ...     detector.learn_one({"host": minute % 4, "errors": 3 + minute % 3})
    >>> [alarm.classify(alarm.score_one({"host": 0, "errors": count})) for count in (6, 40)]
    [False, True]

    """

    def __init__(self, tracker: RateModel, alert_on: str = "high") -> None:
        if not isinstance(tracker, RateModel) or tracker.fleet is None:
            raise InputError(f"tracker must be a UnitTracker, not {tracker!r}")
        Rule.of(0, alert_on)
        self.tracker = tracker
        self.alert_on = alert_on

    def learn_one(self, x: dict[Any, Any]) -> None:
        """Learn one record.

        Parameters
        ----------
        x
            A record, as a dict that holds the tracker's fields.

        """
        self.tracker.learn_one(x)

    def score_one(self, x: dict[Any, Any]) -> float:
        """Say how far out of line a record is.

        Parameters
        ----------
        x
            A record, as a dict that holds the tracker's fields.

        Returns
        -------
        The highest of its surprises and sustained surprises, on the sides that count.

        """
        scores = self.tracker.score_one(x)
        names = [name for side in Rule.of(0, self.alert_on).sides for name in _COLUMNS[side]]
        return max(
            scores[prefix + name] for prefix in self.tracker.schema.prefixes for name in names
        )
