"""Kernels under a numba whose private parts differ, and under its bounds checks."""

import os
from pathlib import Path

import pytest

from tests.builders import ROOT, python

# Each changes numba as a later release might, so that numba itself still works.
CHANGES = {
    "a class has moved": """
import numba.core.codegen
del numba.core.codegen.JITCodeLibrary
""",
    "options are gone": """
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import cpu_target
cpu_target.target_context.refresh()
for base in CPUTargetOptions.__mro__:
    for name in {"_nrt", "no_cfunc_wrapper"} & vars(base).keys():
        setattr(base, f"new_{name}", vars(base)[name])
        delattr(base, name)
""",
    "a constructor takes more": """
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
old = JITCodeLibrary.__init__
JITCodeLibrary.__init__ = lambda self, codegen, name, more: old(self, codegen, name)
JITCPUCodegen.create_library = lambda self, name: JITCodeLibrary(self, name, None)
""",
    "linking needs more": """
from numba.core.codegen import JITCodeLibrary
finalize, link = JITCodeLibrary._finalize_final_module, JITCodeLibrary._get_module_for_linking
JITCodeLibrary._finalize_final_module = lambda self: (finalize(self), setattr(self, "ready", True))
JITCodeLibrary._get_module_for_linking = lambda self: self.ready and link(self)
""",
}
KERNELS = """
from analytic.core.jit import inlined, inner, kernel

@inlined
def square(value):
    return value * value

@inner
def sum_of_squares(values, count):
    total = 0.0
    for index in range(count):
        total += square(values[index])
    return total

@kernel
def length(values, count):
    return sum_of_squares(values, count) ** 0.5
"""
LENGTH = """
import numpy, own.kernels
print(own.kernels.length(numpy.array([3.0, 4.0, 12.0])[:2], {count}))
"""


@pytest.fixture(autouse=True)
def _own_kernels(_own_folders, monkeypatch):
    Path("own").mkdir()
    Path("own/kernels.py").write_text(KERNELS)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("compiled").resolve()))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("NUMBA_BOUNDSCHECK", raising=False)


@pytest.mark.parametrize("change", CHANGES)
def test_kernels_compile_under_a_numba_whose_private_parts_differ(change):
    assert python("-c", CHANGES[change] + LENGTH.format(count=2)).stdout == "5.0\n"


@pytest.mark.parametrize(
    ("change", "expected"),
    [("", "True"), (CHANGES["linking needs more"], "False")],
    ids=["as it is", "changed"],
)
def test_the_quick_way_to_compile_is_taken_only_where_it_works(change, expected):
    code = "from analytic.core.linking import can_link_only; print(can_link_only())"
    assert python("-c", change + code).stdout.strip() == expected


def test_bounds_checks_apply_although_unchecked_code_is_cached():
    too_far = LENGTH.format(count=3)
    assert python("-c", too_far).stdout == "13.0\n"
    checked = python("-c", too_far, check=False, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"})
    assert "IndexError" in checked.stderr


@pytest.mark.slow
def test_plain_numba_gives_the_stored_trajectories():
    arguments = ["-q", "-p", "no:cacheprovider", f"{ROOT}/tests/test_release_3f27cd5.py"]
    arguments += ["-k", "trajectory and TwoCells"]
    code = CHANGES["a class has moved"] + CHANGES["options are gone"]
    code += f"import pytest; raise SystemExit(pytest.main({arguments}))"
    assert "2 passed" in python("-c", code).stdout
