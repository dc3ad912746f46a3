import csv
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted(path.name for path in (ROOT / "examples").glob("*.py"))

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.slow]


def output_of(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True)


@pytest.mark.parametrize("name", [name for name in SCRIPTS if name != "kafka_loop.py"])
def test_an_example_runs(name):  # the one that needs a broker runs in test_kafka.py
    said = output_of(ROOT / "examples" / name)
    assert said
    assert "False" not in said


def test_the_study_runs_in_quick_mode():
    said = output_of(ROOT / "examples" / "study", "--quick", "--output", "out")
    assert "of 192 published values" in said
    assert len(list(Path("out").glob("*.png"))) == 4 * 2 * 3
    with open("out/results.csv") as file:
        results = [row for row in csv.DictReader(file) if row["n"] == "200"]
    totals = {row["method"]: 0.0 for row in results}
    for row in results:
        totals[row["method"]] += float(row["to_oracle"])
    assert len(totals) == 8
    assert totals["default learner"] < totals["Robbins"] / 5
