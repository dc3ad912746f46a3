"""The errors and warnings that online-eb raises on purpose."""

__all__ = [
    "ConvergenceWarning",
    "DivergenceWarning",
    "InputError",
    "LimitError",
    "MisfitWarning",
    "OnlineEBError",
    "ServiceError",
    "SkippedRecordsWarning",
    "StateError",
]


class OnlineEBError(Exception):
    """Base class. The message names the cause and the place, and is meant for the user."""


class InputError(OnlineEBError, ValueError):
    """A record, a file or an option cannot be used.

    Examples
    --------
    >>> from online_eb import InputError, NewtonPoissonEB
    >>> try:
    ...     NewtonPoissonEB().learn_one({"count": -1})
    ... except InputError as error:
    ...     print(error)
    -1 in 'count' is negative

    """


class LimitError(InputError):
    """Something is larger than a limit in `online_eb.limits`."""


class StateError(OnlineEBError, ValueError):
    """A model or a state folder is damaged, too new, in use, or not meant for this job.

    Examples
    --------
    >>> from online_eb import StateError, load
    >>> try:
    ...     load(".")
    ... except StateError as error:
    ...     print(error)
    . is a folder with no checkpoint in it

    """


class ServiceError(OnlineEBError):
    """A Kafka broker, a registry, a store or a Dask cluster cannot be reached, or refuses."""


class ConvergenceWarning(UserWarning):
    """A batch reference may not have converged."""


class MisfitWarning(UserWarning):
    """The learner's G explains the counts clearly worse than another G does."""


class SkippedRecordsWarning(UserWarning):
    """A learner with `invalid="skip"` has skipped every record that it was given."""


class DivergenceWarning(UserWarning):
    """The learner is further from the reference than chance explains."""
