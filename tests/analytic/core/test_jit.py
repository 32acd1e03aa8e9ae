import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from analytic.core.intrinsics import uniform
from tests.builders import ROOT, python

KERNEL_NAME = """
from ranslice_gym.quota.dynamics import step_periods
print(step_periods.py_func.__qualname__)
"""


def test_only_an_edit_of_what_a_kernel_is_made_from_outdates_its_cached_code():
    for name in ("analytic", "ranslice_gym"):
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("__pycache__"))

    def name_after(path, added):
        with Path(path).open("a") as source:
            source.write(added)
        return python("-B", "-c", KERNEL_NAME, env=os.environ | {"PYTHONPATH": "."}).stdout

    first = name_after("ranslice_gym/env.py", "# Holds no kernel.")
    assert name_after("analytic/tables/table.py", "# Nor does this.") == first
    called = name_after("analytic/core/intrinsics.py", "# Called by way of two other files.")
    constant = name_after("ranslice_gym/sim/setup.py", "FIXED = 7")
    assert len({first, called, constant}) == 3


def test_the_garbage_collector_is_as_it_was_after_compiling(tmp_path):
    code = "import gc, numpy, ranslice_gym.sim.spaces as s; s.has_nan(numpy.zeros(1));"
    code += "print(gc.isenabled()); gc.disable(); s.has_nan(numpy.zeros(1, 'f'));"
    code += "print(gc.isenabled())"
    said = python("-c", code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stdout
    assert said.split() == ["True", "False"]


def test_a_first_use_says_that_it_compiles_and_a_second_does_not(tmp_path):
    code = "import numpy, ranslice_gym.sim.spaces as scores; scores.has_nan(numpy.zeros(1))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = [python("-c", code, env=environment).stderr for _ in range(2)]
    assert (said[0].count("Compiling"), said[1]) == (1, "")


def test_python_cannot_call_a_function_that_has_no_machine_code():
    with pytest.raises(TypeError, match="Only kernels"):
        uniform(np.uint64(1), 0)


def test_a_kernel_runs_though_the_disk_is_too_full_to_keep_it(tmp_path):
    pytest.importorskip("resource")
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64));"
    code += "import numpy, ranslice_gym.sim.spaces as s; print(s.has_nan(numpy.zeros(1)))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert python("-B", "-c", code, env=environment).stdout == "False\n"
