"""The simulation study of Favaro and Fortini, over many seeds and with more methods.

    python examples/study [--quick] [--output FOLDER]

`published.csv` holds the values of the paper's four grid-size tables.
"""

import argparse
import csv
import itertools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import experiments
import figures
import tables
from tqdm import tqdm

from online_eb.datasets import PAPER_PRIORS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes and short chains")
    parser.add_argument("--output", type=Path, default=Path("study-results"))
    arguments = parser.parse_args()
    plan = experiments.QUICK if arguments.quick else experiments.FULL
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)

    cases = [
        (plan, prior, dim, n, seed)
        for dim in (1, 2)
        for prior, n in itertools.product(PAPER_PRIORS, plan.sizes + plan.larger * (dim == 1))
        for seed in range(plan.seeds[dim - 1])
    ]
    grids = [(plan, *case) for case in itertools.product(PAPER_PRIORS, tables.SIZES)]
    with ProcessPoolExecutor() as pool:
        spreads = dict(zip(grids, pool.map(experiments.grid_sizes, grids), strict=True))
        runs = list(tqdm(pool.map(experiments.compare, cases), total=len(cases), disable=None))
    results = [result for run in runs for result in run.results]

    with (folder / "results.csv").open("w", newline="") as file:
        csv.writer(file).writerows([experiments.Result._fields, *results])
    summary, details = tables.grid_tables({(p.name, n): s for (_, p, n), s in spreads.items()})
    text = "\n\n".join([summary, tables.regrets(results), tables.slopes(results)])
    (folder / "tables.md").write_text(f"{text}\n\n{details}\n", encoding="utf-8")
    for prior, dim in itertools.product(PAPER_PRIORS, (1, 2)):
        own = [run for run in runs if run.results[0][:2] == (prior.name, dim)]
        figures.save_all(own, folder / f"{prior.name.replace(' ', '-')}-d{dim}")
    print(f"{text}\n\nThe figures, the grid-size tables and every result are in {folder}.")


if __name__ == "__main__":
    main()
