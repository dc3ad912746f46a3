"""The clocks of partitions, driven by arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from online_eb.units.watermark import Watermark
from online_eb.units.windowing import Windowing


def started(partitions=1, lateness=None):
    watermark = Watermark(Windowing.of(60, lateness, None, True), idle_seconds=5)
    watermark.expect(range(partitions))
    for partition in range(partitions):
        watermark.start(partition, 0.0)
    return watermark


def late(watermark, times, units=0, partition=0):
    times = np.asarray(times, float)
    verdict = watermark.advance(partition, np.broadcast_to(units, len(times)).copy(), times)
    watermark.close()
    return (verdict.delays > 0) | verdict.strays


@pytest.mark.parametrize("fleet", [1, 5, 300, 10**9])
def test_where_times_agree_a_window_closes_as_soon_as_its_lateness_is_over(fleet, rng):
    times = np.arange(0, 1200, 0.5) + rng.uniform(0, 8, 2400)
    units = rng.integers(0, fleet, len(times))
    watermark = started()
    for end in range(10, len(times), 10):
        assert not late(watermark, times[end - 10 : end], units[end - 10 : end]).any()
        if end > 200:
            assert watermark.closed == (times[:end].max() - 12) // 60


def test_rows_on_a_grid_close_windows_on_time_although_some_are_missing(rng):
    watermark = started()
    for tick in range(30):
        units = np.flatnonzero(rng.random(20) < 0.7)
        late(watermark, [60 * tick] * len(units), units)
        assert tick < 3 or watermark.closed == tick - 1


@pytest.mark.parametrize("gap", [5, 45, 200, 1500])
def test_a_lone_survivor_closes_windows(gap):
    watermark = started()
    late(watermark, np.arange(0, 300, 2), np.arange(150) % 10)
    times = 300 + gap * np.arange(1, 60)
    assert not late(watermark, times).any()
    assert watermark.closed >= (times[-3] - 12) // 60


@settings(max_examples=60)
@given(
    st.integers(0, 2**32),
    st.lists(st.sampled_from([25, 45, 100, 300, 3600, 10**8]), min_size=1, max_size=3),
    st.integers(1, 6),
    st.sampled_from([0.2, 1, 30]),
    st.sampled_from([0, 0.3]),
)
def test_clocks_that_run_ahead_cost_the_others_nothing(seed, skews, right, chatter, onset):
    """Each right unit reports twice a window, and the fast ones `chatter` times as often."""
    rng = np.random.default_rng(seed)
    gaps = [30] * right + [30 / chatter] * len(skews)
    own = [np.arange(rng.uniform(0, 30), 1800, gap) for gap in gaps]
    units = np.repeat(np.arange(len(gaps)), list(map(len, own)))
    order = np.argsort(np.concatenate(own))
    times, units = np.concatenate(own)[order], units[order]
    has_begun = times >= 35 + onset * 1800
    times += np.where(has_begun, np.array([0] * right + skews)[units], 0)
    watermark = started()
    is_lost = late(watermark, times, units)
    assert not is_lost[units < right].any()
    assert not is_lost[times < 10**7].any()
    assert 27 <= watermark.closed <= 30


def test_where_batches_are_cut_changes_nothing(rng):
    times = np.cumsum(rng.exponential(8, 2000)) + rng.choice([0, 0, 0, -100, 40, 400], 2000)
    units = rng.integers(0, 200, 2000) ** 2 % 211
    whole, cut = started(), started()
    expected = late(whole, times, units)
    found = []
    for rows in np.split(np.arange(2000), np.sort(rng.choice(1999, 300, replace=False) + 1)):
        found += list(late(cut, times[rows], units[rows]))
        cut.set_state(cut.get_state())
    assert found == list(expected)
    assert cut.passed == whole.passed


def test_a_clock_that_a_lone_fast_unit_has_moved_waits_for_the_others_to_catch_up():
    watermark = started()
    late(watermark, np.arange(0, 600, 5))
    times = np.repeat(np.arange(300, 1500, 10), 3) + np.tile([300, 0, 1], 120)
    is_late = late(watermark, times, np.arange(360) % 3)
    assert is_late[:30].any()
    assert not is_late[120:].any()


def test_one_slow_unit_that_joins_does_not_hold_up_the_rest():
    watermark = started()
    late(watermark, np.arange(0, 1200, 2), np.arange(600) % 5)
    units = np.arange(600) % 6
    late(watermark, np.arange(1200, 2400, 2) - np.where(units == 5, 600, 0), units)
    assert watermark.closed == 39


def test_an_idle_partition_is_brought_up_to_where_the_others_were():
    watermark = started(2, lateness=0)
    late(watermark, np.arange(0, 331, 10))
    late(watermark, np.arange(0, 91, 10), partition=1)
    watermark.wait_for([0, 1], now=100)
    late(watermark, np.arange(340, 571, 10))
    assert watermark.wait_for([0], now=200) == []
    assert watermark.closed == 1  # the second partition is behind, and not idle
    assert watermark.wait_for([0, 1], now=200) == [1]
    assert watermark.closed == 5
    assert list(late(watermark, [299, 300], partition=1)) == [True, False]


def test_a_partition_of_fast_clocks_does_not_drag_one_that_reports_seldom():
    watermark = started(2)
    for second in range(0, 1200, 5):
        late(watermark, [second + 300], 1, partition=1)
        if second < 30 or second % 30 == 0:
            assert not late(watermark, [second]).any()
        watermark.wait_for([0, 1], now=second)
    assert watermark.closed >= 18
