"""`online-eb fit` as a whole process: start-up, large files, the report, groups and Dask."""

import os
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from measure import online_eb, process, seconds, side_by_side

from online_eb import NewtonPoissonEB, fit_files, open_source
from online_eb.datasets import PAPER_PRIORS, WEIBULL, PoissonMixture

# The added columns hold as many distinct values as the real ones, so they cost as much to write.
COPY = """
import sys, pyarrow.compute as pc, pyarrow.parquet as pq
table = pq.read_table(sys.argv[1])
rates = pc.divide(table["n"], table["e"] if "e" in table.column_names else 1.7)
for k, name in enumerate(["rate", "rate_low", "rate_high"]):
    table = table.append_column(name, pc.add(rates, 0.1 * k))
pq.write_table(table, "copy.parquet")
"""


def rows(n: int, exposed: bool = False, seed: int = 0) -> pa.Table:
    counts, _, e = PoissonMixture(exposures=WEIBULL if exposed else None, seed=seed).sample(n)
    return pa.table({"id": np.arange(n), "n": counts} | ({"e": e} if exposed else {}))


def start_up() -> None:
    pyarrow.csv.write_csv(rows(1000), "small.csv")
    for flags in ("", "--no-check"):
        line = f"fit small.csv --count n {flags}"
        firsts = []
        laters = []
        for _ in range(2):
            with tempfile.TemporaryDirectory() as cache:
                first, *later = (online_eb(line, NUMBA_CACHE_DIR=cache).seconds for _ in range(3))
            firsts.append(first)
            laters += later
        cold = statistics.mean(firsts)
        warm = statistics.mean(laters)
        print(f"fit of 1,000 rows {flags}: at first {cold:.1f} s, {cold / warm:.1f} x {warm:.2f} s")


def report() -> None:
    """On the file that REPORT_ON names with its columns, or else on a simulation like it."""
    pyarrow.csv.write_csv(rows(1000), "small.csv")
    rng = np.random.default_rng(0)
    hours = rng.lognormal(8.5, 2, 50_000).round() + 1
    injuries = rng.poisson(hours * rng.gamma(1, 2e-5, len(hours)))
    pyarrow.csv.write_csv(pa.table({"n": injuries, "e": hours}), "rare.csv")
    given = os.environ.get("REPORT_ON", "rare.csv --count n --exposure e")
    online_eb(f"fit {given} --no-output --model rare.oeb")
    small, alone, with_fit = side_by_side(
        lambda: online_eb("fit small.csv --count n"),
        lambda: online_eb("report rare.oeb --output rare.html"),
        lambda: online_eb(f"fit {given} --no-output --report rare.html"),
    )
    print(
        f"report on a saved model: {alone:.1f} s, {alone / small:.1f} times a fit of 1,000 rows; "
        f"fit with --report: {with_fit:.1f} s, {with_fit / small:.1f} times"
    )


def interpolation() -> None:
    """The largest error of a fit's output, against scoring every row exactly."""
    errors = []
    for prior in PAPER_PRIORS:
        counts, _, e = PoissonMixture(prior, exposures=WEIBULL, seed=0).sample(10**6)
        table = pa.table({"n": counts, "e": e})
        pyarrow.parquet.write_table(table, "in.parquet")
        learner = NewtonPoissonEB("n", "e")
        model = fit_files("in.parquet", learner, output="out.parquet", above=2.0, check=False)
        exact = model.score_many(table, above=2.0)
        written = pyarrow.parquet.read_table("out.parquet", columns=exact.column_names)
        *rates, chances = np.abs(np.array(written.columns) - np.array(exact.columns))
        shares = np.array(rates) / np.maximum(np.array(exact.columns)[:3], 1e-300)
        errors.append([shares.max(), chances.max()])
    rates, chances = np.max(errors, axis=0)
    print(f"interpolation: rates within {rates:.4%}, and chances within {chances:.6f}")


def parquet(exposed: bool) -> None:
    flags = " --exposure e" if exposed else ""
    line = f"fit in.parquet --count n --output out.parquet{flags}"
    pyarrow.parquet.write_table(rows(10**6, exposed), "in.parquet")
    small = min(online_eb(line) for _ in range(2))
    pyarrow.parquet.write_table(rows(10**7, exposed), "in.parquet")
    runs = [(online_eb(line), process(sys.executable, "-c", COPY, "in.parquet")) for _ in range(3)]
    large, copy = map(min, zip(*runs, strict=True))
    print(
        f"10^7 Parquet rows{flags}: {large}, {large.seconds / copy.seconds:.1f} times pyarrow's "
        f"{copy.seconds:.2f} s; over 10^6 rows, {large.seconds / small.seconds:.1f} times the time "
        f"and {large.megabytes / small.megabytes:.2f} times the memory"
    )


def clean_csv() -> None:
    pyarrow.csv.write_csv(rows(5 * 10**6, exposed=True), "clean.csv")

    def ours() -> None:
        with open_source("clean.csv") as source:
            for batch in source.batches():
                batch.cells.table()

    as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(["id", "n", "e"], pa.string()))

    def arrow(threads: bool) -> None:
        options = pyarrow.csv.ReadOptions(use_threads=threads)
        sum(map(len, pyarrow.csv.open_csv("clean.csv", options, convert_options=as_text)))

    time, one, two = map(seconds, [ours, lambda: arrow(False), lambda: arrow(True)])
    print(
        f"reading 5 million CSV rows: {time:.2f} s, {time / one:.2f} of pyarrow's open_csv without "
        f"threads, {time / two:.2f} with them"
    )


def groups() -> None:
    table = rows(2 * 10**6, exposed=True)
    labels = np.random.default_rng(0).integers(10_000, size=len(table))
    pyarrow.parquet.write_table(table.append_column("g", pa.array(labels)), "groups.parquet")
    common = "groups.parquet --count n --exposure e --by g --output"
    fit = online_eb(f"fit {common} out.parquet --model groups.oeb")
    stream = online_eb(f"stream {common} parts.parquet --state groups")
    print(f"10,000 groups, 2 million rows with exposures: fit {fit}; stream {stream}")


def workers() -> None:
    Path("shards").mkdir()
    for shard in range(16):
        pyarrow.csv.write_csv(rows(4 * 10**6, seed=shard), f"shards/{shard}.csv")
    for output in ("--no-output", "--output out.csv"):
        alone, one, two = (
            online_eb(f"fit shards --count n {output} {flags}").seconds
            for flags in ("", "--workers 1", "--workers 2")
        )
        print(
            f"16 CSV shards, 64 million rows, {output}: {alone:.1f} s without Dask, {one:.1f} s on "
            f"one worker, {two:.1f} s on two: {one / two:.2f} times as fast"
        )


if __name__ == "__main__":
    parts = {
        "start": start_up,
        "parquet": lambda: parquet(exposed=False),
        "exposures": lambda: parquet(exposed=True),
        "interpolation": interpolation,
        "report": report,
        "csv": clean_csv,
        "groups": groups,
        "workers": workers,
    }
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or parts:
            parts[name]()
