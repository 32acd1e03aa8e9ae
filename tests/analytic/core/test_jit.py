import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from analytic.core.intrinsics import uniform
from tests.builders import ROOT, python

KERNEL_NAME = """
from ranslice_gym.sim.snapshot import has_nan
print(has_nan.py_func.__qualname__)
"""


@pytest.mark.parametrize("package", ["analytic", "ranslice_gym"])
def test_an_edit_deep_in_either_package_outdates_the_cached_kernels(package):
    for name in ("analytic", "ranslice_gym"):
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("__pycache__"))
    source = Path(package, "deep", "below", "source.py")
    source.parent.mkdir(parents=True)
    names = []
    for text in ("LIMIT = 1", "LIMIT = 2"):
        source.write_text(text)
        names.append(python("-c", KERNEL_NAME).stdout)
    assert names[0] != names[1]


def test_a_first_use_says_that_it_compiles_and_a_second_does_not(tmp_path):
    code = "import numpy, ranslice_gym.sim.snapshot as scores; scores.has_nan(numpy.zeros(1))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = [python("-c", code, env=environment).stderr for _ in range(2)]
    assert (said[0].count("Compiling"), said[1]) == (1, "")


def test_python_cannot_call_a_function_that_has_no_machine_code():
    with pytest.raises(TypeError, match="Only kernels"):
        uniform(np.uint64(1), 0)


def test_a_kernel_runs_though_the_disk_is_too_full_to_keep_it(tmp_path):
    pytest.importorskip("resource")
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64));"
    code += "import numpy, ranslice_gym.sim.snapshot as s; print(s.has_nan(numpy.zeros(1)))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert python("-B", "-c", code, env=environment).stdout == "False\n"
