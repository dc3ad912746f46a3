import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from online_eb.batch.histogram import room_for
from online_eb.batch.row_likelihoods import Atoms, BaseMeasure
from online_eb.batch.sliding import shift_last_entry, slide
from online_eb.batch.table import Table


@numba.njit
def shifted(places, weights, shift):
    room = np.empty((3, len(places)))
    shift_last_entry(places, weights, shift, room[0], room[1], room[2])
    return room[1], room[2]


@st.composite
def atoms_and_shift(draw):
    size = draw(st.integers(2, 4))
    gaps = draw(st.lists(st.floats(0.01, 3), min_size=size, max_size=size))
    weights = draw(st.lists(st.floats(1e-3, 1), min_size=size, max_size=size))
    shift = draw(st.floats(1e-4, 4)) * draw(st.sampled_from([-1, 1]))
    return np.cumsum(gaps), np.array(weights), shift


@given(atoms_and_shift())
def test_a_slide_keeps_the_moments(case):
    places, weights, shift = case
    moved, reweighed = shifted(places, weights, shift)
    assert moved.sum() - places.sum() == pytest.approx(shift, rel=1e-5)
    assert reweighed.sum() == pytest.approx(weights.sum(), rel=1e-10)
    for power in range(1, 2 * len(places) - 1):
        assert reweighed @ moved**power == pytest.approx(weights @ places**power, rel=1e-5)


@pytest.mark.parametrize("shift", [-2.0, -0.01, 0.3, 5.0])
def test_a_slide_gives_the_eigenvalues_of_the_shifted_matrix(shift, rng):
    diagonal, beside = rng.uniform(1, 3, 4), rng.uniform(0.2, 1, 3)
    places, vectors = linalg.eigh_tridiagonal(diagonal, beside)
    moved, reweighed = shifted(places, vectors[0] ** 2, shift)
    diagonal[-1] += shift
    places, vectors = linalg.eigh_tridiagonal(diagonal, beside)
    assert moved == pytest.approx(places, abs=1e-8)
    assert reweighed == pytest.approx(vectors[0] ** 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shares", [None, True])
def test_slides_keep_the_posterior(shares, rng):
    """Draws from the posterior, by rejection from the prior, are still such after many slides."""
    size, shape, rate, lightest = 2 * 10**6, 2.0, 1.5, np.exp(-8)
    counts = np.array([[0.0], [3.0]])
    exposures = np.array([3.0, 0.0]) if shares else np.ones(2)
    weights = np.exp(rng.uniform(-9, 0, (size, 4)))
    weights = weights[(weights.sum(axis=1) < 1) & (weights.min(axis=1) > lightest)]
    atoms = (
        rng.beta(shape, rate, weights.shape)
        if shares
        else rng.gamma(shape, 1 / rate, weights.shape)
    )
    atoms = atoms[..., None]
    hazards = -np.log1p(-atoms) if shares else atoms
    tables = atoms ** counts[:, 0] * np.exp(-hazards * exposures)
    likelihoods = (weights[..., None] * tables).sum(axis=1).prod(axis=1)
    kept = rng.random(len(weights)) < likelihoods / likelihoods.max()
    weights, atoms, tables = weights[kept], atoms[kept], tables[kept]

    def summaries():
        order = atoms[..., 0].argsort(axis=1)
        columns = [np.sqrt(atoms[..., 0]), np.log(weights)]
        return np.hstack([np.take_along_axis(column, order, axis=1) for column in columns])

    @numba.njit
    def slide_each(counts, exposures, weights, atoms, tables, rng, shares):
        rows = Table(counts, exposures, np.ones(2, np.int64))
        base = BaseMeasure(shape, np.array([rate]))
        for k in range(len(weights)):
            g = Atoms(weights[k], atoms[k], tables[k], np.zeros(2))
            for _ in range(60):
                slide(rows, g, base, lightest, room_for(g), rng, None, shares)

    before = summaries()
    slide_each(counts, exposures, weights, atoms, tables, rng, shares)
    changes = summaries() - before
    assert (changes != 0).any(axis=1).mean() > 0.9
    errors = changes.std(axis=0) / np.sqrt(len(changes))
    assert np.abs(changes.mean(axis=0) / errors).max() < 4.5
