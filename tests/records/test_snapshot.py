import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from online_eb.batch import Snapshot


@given(st.lists(st.integers(0, 20)), st.lists(st.integers(0, 10**12)))
def test_a_sum_is_the_frequency_table_of_all_counts(a, b):
    total = Snapshot.from_counts(a) + Snapshot.from_counts(b)
    counts, frequencies = np.unique(a + b, return_counts=True)
    assert total.counts.tolist() == counts.tolist()
    assert total.frequencies.tolist() == frequencies.tolist()


def test_binning_does_not_depend_on_order_or_shards(rng):
    exposures = rng.lognormal(0, 1, 300_000)
    counts = rng.poisson(3 * exposures)
    whole = Snapshot.from_counts(counts, exposures)
    shards = np.array_split(rng.permutation(len(counts)), 5)
    assert sum(Snapshot.from_counts(counts[i], exposures[i]) for i in shards) == whole
    assert len(whole) <= 2**17
    assert 0 < whole.error < 1e-3


def test_a_shuffle_yields_every_record_once(rng):
    snapshot = Snapshot.from_counts([0, 1, 9], frequencies=[900_001, 70_003, 2])
    counts = np.concatenate([records.counts[:, 0] for records in snapshot.shuffled(rng)])
    assert Snapshot.from_counts(counts) == snapshot
