"""Coverage and false flags on panels whose counts vary more than Poisson counts do."""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tools"))
from rigs import panels

SEEDS = 10
Maker = Callable[[int], tuple[panels.Panel, np.ndarray]]


def line(name: str, make: Maker) -> None:
    cells = []
    for way in ("fit", "fit with times", "stream"):
        results = np.array([panels.honesty(*make(seed), way) for seed in range(SEEDS)])
        covered, false, dispersion = results.mean(axis=0)
        cells.append(f"{way}: {covered:.2f}, {false:.2f}, {dispersion:.3g}")
    print(f"{name:<42}", " | ".join(cells), flush=True)


def main(paths: list[str]) -> None:
    print("coverage of 90% intervals, false flags at an fdr of 0.1, and the dispersion")
    for noise in panels.NOISES:
        for mean, periods in [(0.3, 30), (3, 5), (3, 40), (100, 12)]:
            name = f"{noise}, mean {mean:g}, {periods} periods"
            line(name, lambda seed, case=(noise, mean, periods): panels.noisy(*case, seed=seed))
    real = {"flight weeks": panels.flight_weeks()} | {path: panels.read(path) for path in paths}
    for name, panel in real.items():
        line(Path(name).name, lambda seed, panel=panel: panels.resampled(panel, seed))


if __name__ == "__main__":
    main(sys.argv[1:])  # any further panels, with the columns u, t, y and e
