import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted
from processes import modules

ROOT = Path(__file__).parent.parent
LIKELIHOOD = """
import numpy as np
from online_eb.mixing import likelihood
from online_eb.mixing.axis import gammas
print(gammas([2.0], [1.0]).log_likelihoods(np.zeros(1), np.ones(1))[0, 0])
print(len(likelihood.log_likelihoods.stats.cache_hits))
"""


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(
        ROOT / "online_eb", tmp_path / "online_eb", ignore=shutil.ignore_patterns("__pycache__")
    )
    return tmp_path / "online_eb"


def likelihood_in(copy, prelude=""):
    """The log probability of a zero, and whether its kernel came from the cache."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    line = [sys.executable, "-c", prelude + LIKELIHOOD]
    value, hits = subprocess.check_output(line, cwd=copy.parent, env=environment).split()
    return round(float(value), 3), int(hits) > 0


def test_an_edited_routine_in_another_file_leaves_no_stale_kernel(copy):
    assert likelihood_in(copy) == (-1.386, False)
    assert likelihood_in(copy) == (-1.386, True)
    routines = copy / "numerics" / "elementary.py"
    routines.write_text(routines.read_text().replace("slope = log(u)", "slope = 2 * log(u)"))
    assert likelihood_in(copy) == (-2.773, False)
    assert len(list((copy / "__pycache__" / "kernels").glob("*.nbc"))) == 1


def test_a_cache_that_cannot_be_written_to_is_still_read(copy):
    likelihood_in(copy)
    # Permissions would not stop the root user.
    read_only = "from online_eb.numerics import cache; cache._is_writable = lambda folder: False\n"
    assert likelihood_in(copy, read_only) == (-1.386, True)


def kernels():
    """All that Python calls, and which are therefore cached."""
    values = [value for module in modules() for value in vars(module).values()]
    return {value for value in values if is_jitted(value) and value.stats.cache_path}


def test_warm_up_runs_every_kernel():
    code = """
from online_eb.cli import main
from test_cache import kernels
assert main(["warm-up"]) == 0
print(len(kernels()), *(kernel.__name__ for kernel in kernels() if not kernel.signatures))
"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "tests", text=True)
    number, *left_out = said.split()
    assert int(number) > 25
    assert not left_out
