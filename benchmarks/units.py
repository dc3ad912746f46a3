"""Units over time: forecasts and alerts on panels, and speed and memory with millions of units."""

import functools
import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from measure import online_eb, process, side_by_side, unpack_release

from online_eb import MergingMonitor, NewtonPoissonEB, UnitTracker, load, stream

sys.path.append(str(Path(__file__).resolve().parents[1] / "tools"))
from rigs import panels

from online_eb.jobs.demo import LATE_DEPARTURES
from online_eb.numerics.arrays import Ints

BEFORE_SEASONS = "053fd24"

GROUP_BY = """
import sys, pyarrow.compute as pc, pyarrow.parquet as pq
table = pq.read_table(sys.argv[1])
keys = ["host"]
if len(sys.argv) > 2:
    table = table.append_column("window", pc.floor_temporal(table["ts"], 5, "minute"))
    keys.append("window")
table.group_by(keys).aggregate([([], "count_all")])
"""

TIMED_CHECKPOINTS = """
import sys, time
from online_eb.cli import main
from online_eb.jobs.stream.streaming import StreamJob
usual, times = StreamJob.checkpoint, []
def timed(job):
    start = time.perf_counter()
    usual(job)
    times.append(time.perf_counter() - start)
StreamJob.checkpoint = timed
code = main(sys.argv[1:])
open("checkpoints.txt", "w").write(" ".join(map(str, times)))
sys.exit(code)
"""


def forecasts() -> None:
    named = {
        "flight weeks": panels.flight_weeks(),
        **{
            f"RAND {kind}": panels.rand(kind) for kind in ("mdvis", "notmdvis", "mentvis", "totadm")
        },
        "fixed rates": panels.simulated(),
        "fixed gamma rates": panels.simulated(gamma=True),
        "fixed, rare events": panels.simulated(gamma=True, scale=0.05),
        "fixed, 100 units": panels.simulated(gamma=True, scale=5, units=100, periods=5),
        **{f"5% redrawn, seed {seed}": panels.simulated(0.05, seed=seed) for seed in range(3)},
        "5% redrawn, 200 units": panels.simulated(0.05, units=200),
        "5% redrawn, 20 times the rates": panels.simulated(0.05, scale=20),
        "random walk": panels.simulated(walk=0.1),
    }
    for name, panel in named.items():
        scores, tracker = panels.tracked(panel)
        ours = panels.deviance(panel, scores[:, 0])
        theirs = panels.deviance(panel, panels.credibility(panel))
        print(
            f"{name}: deviance {ours:.3f}, {ours / theirs:.3f} of credibility's; half-life "
            f"{tracker.current_half_life}; surprise >= 3 in {np.mean(scores[:, 1] >= 3):.2%}"
        )


def windowed(path: object, unit: str, time_column: str, window: str) -> pa.Table:
    """The rows that a stream of events writes."""
    with tempfile.TemporaryDirectory() as folder:
        model = MergingMonitor(UnitTracker(NewtonPoissonEB(), unit, time_column), every="never")
        output = Path(folder, "rows.parquet")
        stream(
            path,
            model,
            Path(folder, "state"),
            output=output,
            events=True,
            window=window,
            flush=True,
        )
        return pyarrow.parquet.read_table(output)


def events_of(counts: Ints, rng: np.random.Generator) -> pa.Table:
    """Events in five-minute windows, from counts shaped (windows, hosts)."""
    windows, hosts = (
        np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape)
    )
    times = 1_699_999_800 + 300 * (windows + rng.random(len(windows)))
    return pa.table({"host": hosts, "ts": times}).sort_by("ts")


def alerts() -> None:
    rng = np.random.default_rng(0)
    windows, hosts = 864, 300
    cycle = 1 + 0.8 * np.sin(2 * np.pi * np.arange(windows)[:, None] / 288)
    walk = np.exp(np.cumsum(rng.normal(0, 0.03, (windows, hosts)), axis=0))
    rates = rng.gamma(2, 1, hosts)
    for name, means in {
        "steady": np.tile(rates, (windows, 1)),
        "drift and a daily cycle": rates * cycle * walk,
        "the same, with noise": rates * cycle * walk * rng.gamma(5, 0.2, walk.shape),
    }.items():
        jumps = rng.choice(np.arange(50, windows), 100, replace=False)
        usual = means.copy()
        usual[:, :100] = 2
        jumping = usual.copy()
        jumping[jumps, np.arange(100)] = 20
        pyarrow.parquet.write_table(events_of(rng.poisson(means), rng), "quiet.parquet")
        quiet = windowed("quiet.parquet", "host", "ts", "5m")
        pyarrow.parquet.write_table(events_of(rng.poisson(jumping), rng), "jumps.parquet")
        rows = windowed("jumps.parquet", "host", "ts", "5m").to_pandas()
        rows["number"] = rows["window"].factorize()[0]
        surprises = rows.set_index(["number", rows["host"].astype(int)])["surprise"]
        caught = np.mean(surprises[list(zip(jumps, range(100), strict=True))] >= 3)
        print(f"{name}: {marked(quiet)}; jumps from 2 to 20 caught {caught:.0%}")
    for unit, window in [
        ("dest", "1d"),
        ("flight", "1d"),
        ("flight", "1w"),
        ("dest", "3h"),
        ("origin", "6h"),
    ]:
        rows = windowed(LATE_DEPARTURES, unit, "departed", window)
        print(f"late departures by {unit}, {window}: {marked(rows)}")


def marked(rows: pa.Table) -> str:
    high, low = (np.mean(rows[name].to_numpy() >= 3) for name in ("surprise", "surprise_low"))
    return f"surprise >= 3 in {high:.3%} of {len(rows):,} rows, and surprise_low in {low:.3%}"


def monitor() -> None:
    checks = []
    for seed in range(24):
        panel = panels.simulated(
            0.05 * (seed % 2), scale=10 ** (seed % 3 - 1), units=500, periods=32, seed=seed
        )
        model = MergingMonitor(UnitTracker(NewtonPoissonEB("counts"), "units", "periods"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.learn_many(panel._asdict())
        checks += model.history
    print(f"monitor: {sum(check.is_alarm for check in checks)} alarms in {len(checks)} checks")


def names(numbers: Ints) -> pa.Array:
    return pc.binary_join_element_wise("host-", pa.array(numbers).cast(pa.string()), "")


def fleet(units: int, periods: int) -> pa.Table:
    """Every unit reports once a period, in an order that changes each time."""
    rng = np.random.default_rng(0)
    rates = panels.fleet_rates(rng, units)
    hosts = np.concatenate([rng.permutation(units) for _ in range(periods)])
    times = np.repeat(np.arange(periods), units)
    return pa.table({"host": names(hosts), "t": times, "n": rng.poisson(rates[hosts])})


def speed() -> None:
    table = fleet(10**6, 10)
    pyarrow.csv.write_csv(table, "in.csv")
    pyarrow.parquet.write_table(table, "in.parquet")
    for k, job in enumerate(
        ["in.csv --output out.csv", "in.parquet --output out.parquet", "in.csv --no-output"]
    ):
        plain = online_eb(f"stream {job} --count n --state plain-{k}")
        tracked = online_eb(f"stream {job} --count n --state tracked-{k} --unit host --time t")
        print(
            f"10^6 units, 10^7 rows, {job}: tracked {tracked}, untracked {plain}; "
            f"{plain.seconds / tracked.seconds:.2f} of its speed"
        )


def events() -> None:
    for units in (1000, 10_000):
        count_events(units)


def count_events(units: int) -> None:
    rng = np.random.default_rng(0)
    size = 2 * 10**7
    times = np.sort(rng.integers(0, 86_400_000, size)) + 1_700_000_000_000
    table = pa.table(
        {"host": names(rng.integers(0, units, size)), "ts": pa.array(times, pa.timestamp("ms"))}
    )
    pyarrow.parquet.write_table(table, "events.parquet")
    for name, flags, windows in [
        ("fit", "--output units.parquet", []),
        ("stream", f"--time ts --window 5m --flush --state {units} --output rows.parquet", ["5m"]),
    ]:
        ours = online_eb(f"{name} events.parquet --events --unit host {flags}")
        arrow = process(sys.executable, "-c", GROUP_BY, "events.parquet", *windows)
        print(
            f"{name}, 2 x 10^7 events of {units:,} units: {ours}, {size / ours.seconds:,.0f} a "
            f"second, {ours.seconds / arrow.seconds:.1f} times pyarrow's group_by"
        )


def cost_of_seasons() -> None:
    """Time windowed streams beside the last release that had no seasons or baselines."""
    unpack_release(BEFORE_SEASONS, Path("old"))
    rng = np.random.default_rng(0)

    def run(flags: str = "", **environment: str) -> None:
        line = "stream events.parquet --events --unit host --time ts --window 5m --flush --no-check"
        online_eb(f"{line} --state state --output rows.parquet {flags}", **environment)
        shutil.rmtree("state")
        shutil.rmtree("rows.parquet")

    for hosts, windows, mean in [(20, 8064, 20), (1000, 864, 10), (10_000, 288, 3)]:
        cycle = 1 + 0.8 * np.sin(2 * np.pi * np.arange(windows)[:, None] / 288)
        counts = rng.poisson(cycle * rng.gamma(2, mean / 2, hosts))
        pyarrow.parquet.write_table(events_of(counts, rng), "events.parquet")
        earlier = functools.partial(run, PYTHONPATH="old")
        old, rows, incidents = side_by_side(
            earlier, run, functools.partial(run, "--incidents 6"), rounds=2
        )
        print(
            f"{hosts:,} hosts, {windows:,} windows: {rows:.1f} s, {rows / old:.2f} times "
            f"{BEFORE_SEASONS}'s {old:.1f} s; with --incidents, {incidents / old:.2f} times"
        )


def profiles() -> None:
    """Measure 100,000 units with daily and weekly profiles. Short windows have more slots."""
    rng = np.random.default_rng(0)
    windows, hosts = (index.ravel() for index in np.indices((30, 10**5)))
    for step in (3600, 300):
        columns = {"host": names(hosts), "ts": 1_699_999_200 + step * windows}
        table = pa.table(columns | {"count": rng.poisson(5, len(hosts))})
        pyarrow.parquet.write_table(table, "in.parquet")
        line = f"stream in.parquet --unit host --time ts --window {step} --state {step} --no-output"
        cost = online_eb(line)
        size = Path(f"{step}/checkpoint.oeb").stat().st_size / 2**20
        print(
            f"{len(load(str(step)).fleet.habits):,} units with profiles, windows of {step} s: "
            f"{cost}; a checkpoint of {size:.0f} MB"
        )


def folders() -> None:
    """The same events in one file, and in a file for each host."""
    rng = np.random.default_rng(0)
    size = 3 * 10**6
    for hosts in (10, 10_000):
        times = np.sort(rng.integers(0, 86_400, size)) + 1_700_000_000
        table = pa.table({"host": names(rng.integers(0, hosts, size)), "ts": times}).to_pandas()
        table.to_csv("whole.csv", index=False)
        Path(f"of-{hosts}").mkdir()
        for host, rows in table.groupby("host"):
            rows.to_csv(f"of-{hosts}/{host}.csv", index=False)
        flags = "--events --unit host --time ts --window 1h --flush --no-check"
        whole = online_eb(f"stream whole.csv {flags} --state whole-{hosts} --output a-{hosts}.csv")
        cut = online_eb(f"stream of-{hosts} {flags} --state cut-{hosts} --output b-{hosts}.csv")
        is_same = Path(f"a-{hosts}.csv").read_bytes() == Path(f"b-{hosts}.csv").read_bytes()
        print(
            f"{hosts:,} files: {cut}, {cut.seconds / whole.seconds:.1f} times one file's {whole}; "
            f"the output is {'the same' if is_same else 'not the same'}"
        )


def memory() -> None:
    pyarrow.parquet.write_table(fleet(10**7, 3), "large.parquet")
    common = "large.parquet --count n --unit host"
    line = f"stream {common} --time t --state large --output large-out.parquet"
    cost = process(sys.executable, "-c", TIMED_CHECKPOINTS, *line.split())
    times = list(map(float, Path("checkpoints.txt").read_text().split()))
    size = Path("large/checkpoint.oeb").stat().st_size / 2**20
    print(
        f"10^7 units, 3 x 10^7 rows: {cost}; {len(times)} checkpoints of up to {size:.0f} MB took "
        f"{sum(times) / cost.seconds:.0%} of the run; resuming: {online_eb(line)}"
    )
    print(f"fit of the same: {online_eb(f'fit {common} --output units.parquet')}")


if __name__ == "__main__":
    every = forecasts, alerts, monitor, speed, events, cost_of_seasons, profiles, folders, memory
    parts = {part.__name__: part for part in every}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or parts:
            parts[name]()
