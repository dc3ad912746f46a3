"""`online-eb fit` as a whole process: start-up, large files, groups and Dask."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from measure import online_eb, process, seconds

from online_eb import open_source
from online_eb.datasets import WEIBULL, PoissonMixture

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
    for flags in ("--no-check", ""):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                online_eb(f"fit small.csv --count n {flags}", NUMBA_CACHE_DIR=cache) for _ in "12"
            )
        print(
            f"fit of 1,000 rows {flags}: first run {cold.seconds:.1f} s, then {warm.seconds:.2f} s"
        )
    online_eb("fit small.csv --count n")


def parquet(exposed: bool) -> None:
    costs, flags = [], " --exposure e" * exposed
    for n in (10**6, 10**7):
        pyarrow.parquet.write_table(rows(n, exposed), "in.parquet")
        line = f"fit in.parquet --count n --output out.parquet{flags}"
        costs.append(min(online_eb(line) for _ in range(3 - 2 * exposed)))
    small, large = costs
    copy = min(process(sys.executable, "-c", COPY, "in.parquet") for _ in range(3))
    print(
        f"10^7 Parquet rows{flags}: {large}, {large.seconds / copy.seconds:.1f} times pyarrow's "
        f"{copy.seconds:.2f} s (at most 5); over 10^6 rows, {large.seconds / small.seconds:.1f} "
        f"times the time (11) and {large.megabytes / small.megabytes:.2f} times the memory (1.2)"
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
    print(f"10,000 groups, 2 million rows with exposures: fit {fit}; stream {stream} (1,000 MB)")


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
        "csv": clean_csv,
        "groups": groups,
        "workers": workers,
    }
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or parts:
            parts[name]()
