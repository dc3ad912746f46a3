"""Checkpoint and resume: a file streamed in two goes gives what one go would have."""

import tempfile
from pathlib import Path

from online_eb import NewtonPoissonEB, stream
from online_eb.datasets import PoissonMixture

lines = [f"{count}\n" for count in PoissonMixture(seed=0).sample(600).counts]
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for part in (["count\n", *lines[:400]], lines[400:]):
        with (folder / "log.csv").open("a") as log:
            log.writelines(part)
        model = stream(folder / "log.csv", NewtonPoissonEB(), folder / "a", output=folder / "a.csv")
        print(f"learnt {model.n} records so far")

    once = stream(folder / "log.csv", NewtonPoissonEB(), folder / "b", output=folder / "b.csv")
    print("same model:", model.prior == once.prior)
    print("same output:", (folder / "a.csv").read_bytes() == (folder / "b.csv").read_bytes())
