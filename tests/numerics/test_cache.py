import os
import shutil
import subprocess
import sys

import pytest
from numba.extending import is_jitted
from places import ROOT
from processes import modules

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


@pytest.mark.slow
def test_warm_up_runs_every_kernel():
    code = """
import sys
sys.path.append("../tools")
from online_eb.cli import main
from numerics.test_cache import kernels
assert main(["warm-up"]) == 0
print(len(kernels()), *(kernel.__name__ for kernel in kernels() if not kernel.signatures))
"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "tests", text=True)
    number, *left_out = said.split()
    assert int(number) > 25
    assert not left_out


def test_a_library_call_starts_no_compiler_and_installs_no_import_hook(tmp_path):
    code = """
import subprocess, sys
import numba, pyarrow, river, scipy
hooks = list(sys.meta_path)
from online_eb import NewtonPoissonEB, fit_files
from online_eb.numerics import cache
assert [hook for hook in sys.meta_path if "online_eb" in repr(hook) and hook not in hooks] == []
cache.is_cached = lambda module: False
subprocess.Popen = None
open("in.csv", "w").write("count\\n1\\n2\\n")
assert fit_files("in.csv", NewtonPoissonEB()).history[-1].error is None
"""
    subprocess.check_call([sys.executable, "-c", code], cwd=tmp_path)
