"""The distribution of rates that every estimator yields."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError, LimitError
from online_eb.limits import MAX_CELLS
from online_eb.mixing import betas, censoring, quantiles
from online_eb.mixing.axis import Axis, gammas
from online_eb.mixing.predictive import CountDistribution
from online_eb.numerics.arrays import Floats, Mask, first_true
from online_eb.numerics.blas import inner, one_blas_thread
from online_eb.records.columns import as_number, as_numbers
from online_eb.records.ranges import any_censored, ends, split_ranges
from online_eb.records.records import Records
from online_eb.records.validation import checked_records

__all__ = ["MixingDistribution"]

_CHUNK_CELLS = 2**20  # read-outs work through records in chunks of about this many numbers
_NOTHING = np.empty(0)


class MixingDistribution:
    """A distribution G of rates, in one dimension or several. It is immutable.

    G is a mixture of point masses and gamma distributions. That family is closed under Poisson
    data, so one unit's posterior is a `MixingDistribution` too: its `mean` is the estimate, its
    `interval` the uncertainty, and its `pmf` the prediction of that unit's next count.

    A distribution of shares has a `ceiling` of 1. Its components are beta distributions, its counts
    are successes, and an exposure is a number of trials.

    In several dimensions a count is a vector, along the last axis of an array, and read-outs
    have one value per coordinate.

    Parameters
    ----------
    atoms
        The components' means, shaped (components,) or (components, dimensions).
    weights
        The components' masses, which are normalised. Equal by default.
    scales
        The components' gamma scales, that is variance over mean. Zero, the default, is a point.
        A beta's scale is one over the sum of its shapes.
    ceiling
        1 if the rates are shares. By default there is none.

    Examples
    --------
    >>> from online_eb import MixingDistribution
    >>> prior = MixingDistribution.gamma(shape=2, rate=1)
    >>> posterior = prior.posterior(4)
    >>> round(posterior.mean, 2), round(posterior.prob_above(5), 2)
    (3.0, 0.07)
    >>> [round(end, 2) for end in posterior.interval(0.9)]
    [1.31, 5.26]

    """

    axes: tuple[Axis, ...]
    """The components along each coordinate."""
    masses: Floats
    """A vector over components that the axes share, or a tensor over their grid."""

    def __init__(
        self,
        atoms: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        scales: ArrayLike = 0.0,
        ceiling: float = math.inf,
    ) -> None:
        means = np.atleast_1d(_non_negative(atoms, "atom"))
        if means.ndim > 2 or not means.size:
            raise InputError(f"atoms must be shaped (k,) or (k, dimensions), not {means.shape}")
        if ceiling != math.inf and (means.size > len(means) or not 0 < ceiling >= means.max()):
            raise InputError(f"a ceiling of {ceiling!r} needs one dimension, and no atom above it")
        spreads = np.broadcast_to(_non_negative(scales, "scale"), means.shape)
        spreads = np.where((means > 0) & (means < ceiling), spreads, 0.0)
        columns = zip(np.atleast_2d(means.T), np.atleast_2d(spreads.T), strict=True)
        self.axes = tuple(gammas(m, v, float(ceiling)) for m, v in columns)
        self.masses = _normalised(weights, (len(means),))

    @classmethod
    def from_axes(cls, axes: Sequence[Axis], weights: Floats) -> MixingDistribution:
        """Build from parts that are known to fit together. Nothing is checked."""
        self = cls.__new__(cls)
        self.axes = tuple(axes)
        self.masses = weights / weights.sum()
        return self

    @classmethod
    def from_parts(cls, parts: Floats, ceiling: float) -> MixingDistribution:
        """Build from the rows that `quantiles.read_out` takes, whose weights sum to one."""
        self = cls.__new__(cls)
        self.masses = parts[quantiles.WEIGHT]
        components = parts[quantiles.MEAN], parts[quantiles.SCALE], parts[quantiles.BLUR]
        self.axes = (Axis(*components, ceiling),)
        self.parts = parts
        return self

    @classmethod
    def gamma(cls, shape: float, rate: float) -> MixingDistribution:
        """Make one gamma distribution.

        Parameters
        ----------
        shape, rate
            Its parameters. The mean is shape / rate.

        Returns
        -------
        The distribution.

        """
        if not (_non_negative(shape, "shape") >= 0 and _non_negative(rate, "rate") > 0):
            raise InputError(f"a gamma's rate must be positive, not {rate!r}")
        return cls([shape / rate], scales=1 / rate)

    @classmethod
    def beta(cls, a: float, b: float) -> MixingDistribution:
        """Make one beta distribution of shares.

        Parameters
        ----------
        a, b
            Its shapes. The mean is a / (a + b).

        Returns
        -------
        The distribution.

        """
        if not _non_negative([a, b], "shape").all():
            raise InputError(f"a beta's shapes must be positive, not {a!r} and {b!r}")
        return cls([a / (a + b)], scales=1 / (a + b), ceiling=1.0)

    @classmethod
    def on_grid(cls, *grids: ArrayLike, weights: ArrayLike | None = None) -> MixingDistribution:
        """Put masses on a grid. Quantiles are smooth between its points.

        Parameters
        ----------
        weights
            The masses, shaped as the grid. They are equal by default.
        grids
            One list of increasing points for each dimension.

        Returns
        -------
        The distribution.

        """
        axes = [Axis.of_points(grid) for grid in grids]
        return cls.from_axes(axes, _normalised(weights, checked_shape(axes)))

    @classmethod
    def product(cls, *marginals: MixingDistribution) -> MixingDistribution:
        """Join independent rates.

        Parameters
        ----------
        marginals
            The one-dimensional distribution of each.

        Returns
        -------
        Their joint distribution.

        """
        if any(marginal.dim != 1 or marginal.ceiling < math.inf for marginal in marginals):
            raise InputError("a product takes one-dimensional distributions, with no ceiling")
        axes = [marginal.axes[0] for marginal in marginals]
        checked_shape(axes)
        return cls.from_axes(axes, outer([marginal.masses for marginal in marginals]))

    @property
    def dim(self) -> int:
        """The number of rates per unit."""
        return len(self.axes)

    @property
    def ceiling(self) -> float:
        """The highest rate that there can be: 1 for shares, and otherwise infinity."""
        return self.axes[0].ceiling

    @property
    def coordinate_shape(self) -> tuple[int, ...]:
        """The axis that read-outs gain in several dimensions; none in one."""
        return (self.dim,) if self.dim > 1 else ()

    @property
    def weights(self) -> Floats:
        """A copy of the components' masses."""
        return self.masses.flatten()

    @property
    def atoms(self) -> Floats:
        """A copy of the components' means, in the order of `weights`."""
        means = [axis.means for axis in self.axes]
        if self.masses.ndim > 1:
            means = [mesh.ravel() for mesh in np.meshgrid(*means, indexing="ij")]
        return np.column_stack(means) if self.dim > 1 else means[0].copy()

    def marginal(self, coordinate: int) -> MixingDistribution:
        """Take one of several rates.

        Parameters
        ----------
        coordinate
            Which one, from 0.

        Returns
        -------
        Its one-dimensional distribution.

        """
        if coordinate not in range(-self.dim, self.dim):
            raise InputError(f"there are {self.dim} coordinates, from 0, and no {coordinate!r}")
        weights = self.masses
        if weights.ndim > 1:
            weights = np.moveaxis(weights, coordinate, 0)
            weights = weights.reshape(len(weights), -1).sum(axis=1)
        return MixingDistribution.from_axes([self.axes[coordinate]], weights)

    @property
    def mean(self) -> Any:
        """The mean rate."""
        if self.dim > 1:
            return np.array([marginal.mean for marginal in self._marginals])
        return inner(self.masses, self.axes[0].means)

    @property
    def std(self) -> Any:
        """The standard deviation of the rate."""
        if self.dim > 1:
            return np.array([marginal.std for marginal in self._marginals])
        (axis,) = self.axes
        squares = (axis.means - self.mean) ** 2 + axis.means * axis.dispersions
        return float(np.sqrt(inner(self.masses, squares)))

    def quantile(self, q: ArrayLike) -> Any:
        """Find where a share of the rates lies.

        Parameters
        ----------
        q
            A share from 0 to 1, or an array of them.

        Returns
        -------
        The rate below which that share lies.

        """
        levels = as_numbers(q, "level")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"a quantile's level must be between 0 and 1, not {q!r}")
        return self._read_out(levels.shape, levels=np.clip(levels.ravel(), 1e-7, 1 - 1e-7))

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Find the central interval of the rate.

        Parameters
        ----------
        level
            The coverage of the interval, such as 0.9.

        Returns
        -------
        Its low end and its high end.

        """
        if self.dim == 1:
            return tuple(_read_out(self, interval_levels(level), _NOTHING).tolist())
        return tuple(self._read_out((2,), levels=interval_levels(level)))

    def prob_above(self, threshold: ArrayLike) -> Any:
        """Give the chance of a high rate.

        Parameters
        ----------
        threshold
            A rate, or an array of them.

        Returns
        -------
        The probability that the rate exceeds it.

        """
        thresholds = as_numbers(threshold, "threshold").copy()
        if np.isnan(thresholds).any():
            raise InputError("a threshold must be a number, not nan")
        return self._read_out(thresholds.shape, thresholds=thresholds.ravel())

    def cdf(self, rate: ArrayLike) -> Any:
        """Give the distribution function, for each coordinate on its own.

        Parameters
        ----------
        rate
            A rate, or an array of them.

        Returns
        -------
        The probability that the rate is at most that.

        """
        return 1 - self.prob_above(rate)

    def sample(self, size: int, seed: int | np.random.Generator | None = None) -> Floats:
        """Draw rates.

        Parameters
        ----------
        size
            How many to draw.
        seed
            A seed or a NumPy generator. The same seed gives the same draws.

        Returns
        -------
        An array with a row for each draw.

        """
        rng = np.random.default_rng(seed)
        picks = rng.choice(self.masses.size, size, p=self.masses.ravel())
        indices = self._for_each_axis(list(np.unravel_index(picks, self.masses.shape)))
        draws = np.empty((self.dim, size))
        for column, axis, index in zip(draws, self.axes, indices, strict=True):
            column[:] = axis.means[index]
            scales = axis.scales[index]
            spread = (scales > 0) & (column < axis.ceiling)
            shapes = column[spread] / scales[spread]
            if axis.bound is None:
                column[spread] = rng.gamma(shapes, scales[spread])
            else:
                others = (axis.ceiling - column[spread]) / scales[spread]
                column[spread] = axis.ceiling * rng.beta(np.maximum(shapes, 1e-300), others)
        return draws.T if self.dim > 1 else draws[0]

    def log_pmf(self, y: ArrayLike, exposure: ArrayLike = 1.0) -> Any:
        """Give the log probability of a count.

        Parameters
        ----------
        y
            A count, or an array of counts.
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        The logarithm of `pmf`, which does not underflow.

        """
        records, shape = self._any_records(y, exposure)
        parts = [log_pmf for _, log_pmf, _ in self._condition(records, marginals=False)]
        logs = np.where(self._are_too_many(records), -math.inf, np.concatenate(parts))
        return _plain(logs.reshape(shape))

    def pmf(self, y: ArrayLike, exposure: ArrayLike = 1.0) -> Any:
        """Give the probability of a count. On a posterior, it is that of the unit's next count.

        Parameters
        ----------
        y
            A count, or an array of counts.
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        The probability of each count.

        """
        return _plain(np.exp(self.log_pmf(y, exposure)))

    def count_cdf(self, y: ArrayLike, exposure: float = 1.0) -> Any:
        """Give the distribution function of a count, for each coordinate on its own.

        Parameters
        ----------
        y
            A count, or an array of counts.
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        The probability of a count of at most `y`.

        """
        _non_negative(exposure, "exposure")
        return 1 - self._count_tail(np.floor(as_numbers(y, "count")) + 1, exposure)

    def surprise(self, y: ArrayLike, exposure: float = 1.0) -> Any:
        """Say how unusual a count is, for each coordinate on its own.

        Parameters
        ----------
        y
            A count, or an array of counts.
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        -log10 of the chance of a count this high, so 3 means that one unit in 1,000 gets as far.

        """
        records, shape = self.as_records(y, exposure)
        lows, _ = ends(records.counts)
        counts = lows.reshape(shape + self.coordinate_shape)
        return _plain(np.abs(np.log10(np.clip(self._count_tail(counts, exposure), 1e-300, 1))))

    def predictive(self, exposure: float = 1.0) -> CountDistribution:
        """Forecast a count. On a posterior, it is the unit's next count.

        Parameters
        ----------
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        A `CountDistribution`.

        """
        if self.dim > 1:
            raise InputError("predictive takes one dimension: call it on marginal(k)")
        return CountDistribution(self, float(_non_negative(exposure, "exposure")))

    def posterior(self, y: ArrayLike, exposure: float = 1.0) -> MixingDistribution:
        """Take in one unit's count.

        Parameters
        ----------
        y
            The count, which may be a `Between`.
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        The distribution of that unit's rate.

        """
        records, shape = self.as_records(y, exposure)
        if shape:
            raise InputError("posterior takes one record; posterior_mean takes many")
        logs = [row[0] for row in self.log_likelihoods(records)]
        with np.errstate(divide="ignore"):
            joined = functools.reduce(np.add.outer if self.masses.ndim > 1 else np.add, logs)
            joined = joined + np.log(self.masses)
        if any_censored(records.counts):
            masses = np.exp(joined - joined.max())
            return _given_range(self.axes[0], masses, records.counts[0, 0], float(exposure))
        axes = [a.given(c, exposure) for a, c in zip(self.axes, records.counts[0], strict=True)]
        return MixingDistribution.from_axes(axes, np.exp(joined - joined.max()))

    def scaled(self, factor: float) -> MixingDistribution:
        """The distribution of every rate times a positive factor."""
        return MixingDistribution.from_axes(
            [axis / (1 / factor) for axis in self.axes], self.masses
        )

    def widened(self, spread: float) -> MixingDistribution:
        """The distribution of every rate times an unknown factor, of mean 1 and this variance."""
        return MixingDistribution.from_axes(
            [axis.widened(spread) for axis in self.axes], self.masses
        )

    def posterior_mean(self, y: ArrayLike, exposure: ArrayLike = 1.0) -> Any:
        """Estimate the rates of any number of units.

        Parameters
        ----------
        y
            A count, or an array of counts.
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        E[rate | count] for each, which is the empirical Bayes estimate.

        """
        return self._posterior_moment(y, exposure, spread=False)

    def posterior_std(self, y: ArrayLike, exposure: ArrayLike = 1.0) -> Any:
        """Say how unsure the rates of any number of units are.

        Parameters
        ----------
        y
            A count, or an array of counts.
        exposure
            The exposure at which counts are seen.

        Returns
        -------
        The standard deviation of each rate, given its count.

        """
        return self._posterior_moment(y, exposure, spread=True)

    def __repr__(self) -> str:
        with np.printoptions(precision=4):
            mean = np.asarray(self.mean)
            std = np.asarray(self.std)
            return f"MixingDistribution(mean={np.array2string(mean)}, std={np.array2string(std)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MixingDistribution):
            return False
        pairs = zip(self.get_state().values(), other.get_state().values(), strict=True)
        return all(np.array_equal(mine, theirs) for mine, theirs in pairs)

    def __hash__(self) -> int:
        return hash(self.masses.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.get_state(),)

    def get_state(self) -> dict[str, Any]:
        """The distribution as plain data."""
        parts = [np.stack([axis.means, axis.scales, axis.blurs]) for axis in self.axes]
        components = np.concatenate(parts, axis=1)
        return {"weights": self.masses, "components": components, "ceiling": self.axes[0].bound}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> MixingDistribution:
        """The distribution that `get_state` gave."""
        self = cls.__new__(cls)
        self.masses = state["weights"]
        components = state["components"]
        sizes = self.masses.shape
        if len(sizes) == 1:
            sizes *= components.shape[1] // sizes[0]
        parts = np.split(components, np.cumsum(sizes)[:-1], axis=1)
        ceiling = float(state.get("ceiling") or math.inf)  # format 4 had none
        self.axes = tuple(Axis(m, v, blurs, ceiling) for m, v, blurs in map(np.copy, parts))
        return self

    _from_state = from_state  # pickles of format version 1 call it by this name

    @functools.cached_property
    def parts(self) -> Floats:
        """In one dimension, the components in the rows that `quantiles.read_out` takes."""
        (axis,) = self.axes
        return np.array([self.masses, axis.means, axis.scales, axis.blurs])

    @property
    def _marginals(self) -> list[MixingDistribution]:
        return [self] if self.dim == 1 else self._several_marginals

    @functools.cached_property
    def _several_marginals(self) -> list[MixingDistribution]:
        return [self.marginal(k) for k in range(self.dim)]

    def _for_each_axis(self, items: list[np.ndarray]) -> list[np.ndarray]:
        """One item for each dimension of `masses`, repeated if the axes share their components."""
        return items if self.masses.ndim > 1 else items * self.dim

    def _read_out(
        self, shape: tuple[int, ...], levels: Floats = _NOTHING, thresholds: Floats = _NOTHING
    ) -> Any:
        columns = [
            _read_out(marginal, levels, thresholds).reshape(shape) for marginal in self._marginals
        ]
        return np.stack(columns, -1) if self.dim > 1 else _plain(columns[0])

    def _count_tail(self, y: Floats, exposure: float) -> Any:
        """P(count >= y)."""
        if self.dim == 1:
            return _plain(_count_tail(self, y, exposure))
        columns = np.moveaxis(np.broadcast_to(y, (*y.shape[:-1], self.dim)), -1, 0)
        pairs = zip(self._marginals, columns, strict=True)
        return np.stack([_count_tail(marginal, column, exposure) for marginal, column in pairs], -1)

    def as_records(self, y: ArrayLike, exposure: ArrayLike) -> tuple[Records, tuple[int, ...]]:
        """Counts and exposures, checked and flattened, and the shape that they broadcast to."""
        records, shape = self._any_records(y, exposure)
        if (row := first_true(self._are_too_many(records))) is not None:
            raise InputError(f"count {records.counts[row, 0]:g} at index {row} exceeds its trials")
        return records, shape

    def _are_too_many(self, records: Records) -> Mask:
        if self.ceiling == math.inf:
            return np.zeros(len(records), bool)
        return records.counts[:, 0] > records.exposures_or_ones * self.ceiling * (1 + 1e-14)

    def _any_records(self, y: ArrayLike, exposure: ArrayLike) -> tuple[Records, tuple[int, ...]]:
        lows, codes = split_ranges(y)
        if codes is not None and self.ceiling < math.inf:
            raise InputError("a number of successes cannot be a range")
        counts = as_numbers(lows, "count")
        exposures = as_numbers(exposure, "exposure")
        if self.dim == 1:
            counts = counts[..., None]
        elif counts.shape[-1:] != (self.dim,):
            raise InputError(f"a record needs {self.dim} counts, but the shape is {counts.shape}")
        shape = np.broadcast_shapes(counts.shape[:-1], exposures.shape)
        counts = np.broadcast_to(counts, (*shape, self.dim)).reshape(-1, self.dim)
        if codes is not None and self.dim == 1:
            codes = np.broadcast_to(codes, shape)
        return checked_records(counts, np.broadcast_to(exposures, shape), codes), shape

    def log_likelihoods(self, records: Records) -> list[Floats]:
        """For each coordinate, log p(count | component), shaped (records, components)."""
        columns = zip(self.axes, records.counts.T, strict=True)
        return [axis.log_likelihoods(counts, records.exposures_or_ones) for axis, counts in columns]

    def _condition(
        self, records: Records, marginals: bool
    ) -> Iterator[tuple[Records, Floats, list[Floats]]]:
        """For each chunk of records: their log pmf, and posterior masses along each axis."""
        width = max(len(self.masses), self.masses[0].size)
        step = max(1, _CHUNK_CELLS // width)
        for start in range(0, max(len(records), 1), step):
            chunk = records[start : start + step]
            logs = self.log_likelihoods(chunk)
            if self.masses.ndim == 1:
                with np.errstate(divide="ignore"):
                    logs = [sum(logs, np.log(self.masses))]
            peaks = [part.max(axis=1) for part in logs]
            rows = [np.exp(part - peak[:, None]) for part, peak in zip(logs, peaks, strict=True)]
            if self.masses.ndim > 1:
                tensor = np.maximum(self.masses, 1e-280)  # so that no count is impossible
                rows = [_contract(tensor, rows, k) for k in range(self.dim if marginals else 1)]
            total = rows[0].sum(axis=1)
            masses = [row / total[:, None] for row in rows] if marginals else []
            yield chunk, np.log(total) + sum(peaks), self._for_each_axis(masses)

    @one_blas_thread()
    def _posterior_moment(self, y: ArrayLike, exposure: ArrayLike, spread: bool) -> Any:
        records, shape = self.as_records(y, exposure)
        parts = []
        for chunk, _, masses in self._condition(records, marginals=True):
            columns = []
            for axis, counts, mass in zip(self.axes, chunk.counts.T, masses, strict=True):
                given = axis.given(counts[:, None], chunk.exposures_or_ones[:, None])
                moment = np.vecdot(mass, given.means)
                if spread:
                    squares = (given.means - moment[:, None]) ** 2 + given.means * given.dispersions
                    moment = np.sqrt(np.vecdot(mass, squares))
                columns.append(moment)
            parts.append(np.column_stack(columns))
        return _plain(np.concatenate(parts).reshape(shape + self.coordinate_shape))


def interval_levels(level: float) -> Floats:
    """The quantile levels at the ends of a central interval."""
    is_number = type(level) is float or as_number(level) is not None
    if not (is_number and 0 < level <= 0.999999):
        raise InputError(f"an interval's level must be above 0 and below 1, not {level!r}")
    return _ends(float(level))


@functools.lru_cache(16)
def _ends(level: float) -> Floats:
    return np.array([(1 - level) / 2, (1 + level) / 2])


def outer(vectors: Sequence[Floats]) -> Floats:
    """The tensor product."""
    return functools.reduce(np.multiply.outer, vectors)


def checked_shape(axes: Sequence[Sized]) -> tuple[int, ...]:
    """The shape of the grid over `axes`, refused if it would be too large to hold."""
    shape = tuple(len(axis) for axis in axes)
    if (cells := np.prod(shape, dtype=object)) > MAX_CELLS:
        raise LimitError(
            f"a grid of {' x '.join(map(str, shape))} has {cells:,} cells, above the limit of "
            f"{MAX_CELLS:,}: use fewer points, or split the counts among smaller models"
        )
    return shape


def _given_range(axis: Axis, masses: Floats, code: float, exposure: float) -> MixingDistribution:
    """The posterior of a censored count, from the components and their posterior masses."""
    prior = np.array([masses / masses.sum(), axis.means, axis.scales, axis.blurs])
    parts = np.empty((4, len(axis) + censoring.ROOM))
    size = censoring.posterior_parts(code, exposure, prior, len(axis), parts)
    weights, *components = parts[:, :size].copy()
    return MixingDistribution.from_axes([Axis(*components)], weights)


def _read_out(marginal: MixingDistribution, levels: Floats, thresholds: Floats) -> Floats:
    """The quantiles at `levels`, and then the probabilities above `thresholds`."""
    parts = marginal.parts
    out = np.empty(len(levels) + len(thresholds))
    scratch = np.empty(parts.shape)
    bound = marginal.axes[0].bound
    quantiles.read_out(parts, parts.shape[1], levels, thresholds, scratch, out, bound)
    return out


def _count_tail(marginal: MixingDistribution, y: Floats, exposure: float) -> Floats:
    from scipy import special

    (axis,) = marginal.axes
    if axis.bound is not None:
        return _successes_tail(axis, marginal.masses, y, np.rint(exposure * axis.ceiling))
    means = axis.means * exposure
    scales = axis.scales * exposure
    spread = scales > 1e-9
    shapes = means[spread] / scales[spread]
    odds = scales[spread] / (1 + scales[spread])

    def tail(count: float) -> float:
        gammas = inner(marginal.masses[spread], special.betainc(count, shapes, odds))
        return gammas + inner(marginal.masses[~spread], special.gammainc(count, means[~spread]))

    distinct, inverse = np.unique(y, return_inverse=True)
    tails = np.array([tail(count) if count > 0 else 1.0 for count in distinct])
    return tails[inverse].reshape(np.shape(y))


def _successes_tail(axis: Axis, masses: Floats, y: Floats, trials: Floats) -> Floats:
    """At least y successes are at most so many failures, whose chance does not round to zero."""
    used = masses > 0
    others = 1 - axis.means[used] / axis.ceiling
    correlations = axis.scales[used] / (axis.ceiling + axis.scales[used])
    tails = betas.count_cdf(trials - np.asarray(y)[..., None], trials, others, correlations)
    return np.where(y > 0, (tails * masses[used]).sum(axis=-1), 1.0)


@one_blas_thread()
def _contract(tensor: Floats, rows: list[Floats], keep: int) -> Floats:
    """For each record, the sum of tensor times likelihood over every axis but `keep`."""
    first, *others = rows[:keep] + rows[keep + 1 :]
    tensor = np.moveaxis(tensor, keep, -1)
    partial = first @ tensor.reshape(len(tensor), -1)
    for row in others:
        rest = partial.shape[1] // row.shape[1]
        partial = (row[:, None, :] @ partial.reshape(*row.shape, rest))[:, 0]
    return partial * rows[keep]


def _non_negative(values: ArrayLike, name: str) -> Floats:
    array = as_numbers(values, name)
    bad = array[~(np.isfinite(array) & (array >= 0))]
    if len(bad):
        raise InputError(f"{name} {bad[0]} is not a finite, non-negative number")
    return array


def _normalised(weights: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    masses = np.ones(shape) if weights is None else _non_negative(weights, "weight")
    if masses.shape != shape or not masses.any():
        raise InputError(f"weights must be shaped {shape} and not all zero; got {masses.shape}")
    return masses / masses.sum()


def _plain(array: Any) -> Any:
    return array if np.ndim(array) else float(array)
