"""How kernels are compiled and kept, also by a numba whose private parts differ."""

import os
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from analytic.core import jit
from analytic.core.intrinsics import uniform
from analytic.core.linking import can_link_only
from ranslice_gym.quota.dynamics import step_periods
from ranslice_gym.sim import flows
from tests.builders import ROOT, python

# Each changes numba as a later release might, so that numba itself still works.
MOVED = """
import numba.core.codegen
del numba.core.codegen.JITCodeLibrary
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import cpu_target
cpu_target.target_context.refresh()
for base in CPUTargetOptions.__mro__:
    for name in {"_nrt", "no_cfunc_wrapper"} & vars(base).keys():
        setattr(base, f"new_{name}", vars(base)[name])
        delattr(base, name)
"""
CONSTRUCTOR_TAKES_MORE = """
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
old = JITCodeLibrary.__init__
JITCodeLibrary.__init__ = lambda self, codegen, name, more: old(self, codegen, name)
JITCPUCodegen.create_library = lambda self, name: JITCodeLibrary(self, name, None)
"""
LINKING_NEEDS_MORE = """
from numba.core.codegen import JITCodeLibrary
finalize, link = JITCodeLibrary._finalize_final_module, JITCodeLibrary._get_module_for_linking
JITCodeLibrary._finalize_final_module = lambda self: (finalize(self), setattr(self, "ready", True))
JITCodeLibrary._get_module_for_linking = lambda self: self.ready and link(self)
"""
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
# Only `analytic.core` is needed, and the package's own imports would take half of the time.
IMPORTS = f"""
import gc, sys, types, numpy
sys.modules["analytic"] = types.ModuleType("analytic")
sys.modules["analytic"].__path__ = [{str(ROOT / "analytic")!r}]
from policies.kernels import length
sides = numpy.array([3.0, 4.0, 12.0])[:2]
"""


def run(folder, code, change="", check=True, **variables):
    """The code gets `KERNELS`, as if they were in a package of ours, and a cache in the folder."""
    (folder / "policies").mkdir(exist_ok=True)
    if not (source := folder / "policies/kernels.py").exists():
        source.write_text(KERNELS)
        source.with_name("__init__.py").touch()
    variables = {"NUMBA_CACHE_DIR": "compiled", "NUMBA_BOUNDSCHECK": "0"} | variables
    environment = os.environ | {"PYTHONPATH": "."} | variables
    return python("-B", "-c", change + IMPORTS + code, check=check, cwd=folder, env=environment)


@pytest.fixture(scope="module")
def first_use(tmp_path_factory):
    """A folder whose cache holds the kernel, and the process that compiled it for two types."""
    code = "length(sides, 2); print(gc.isenabled());"
    code += "gc.disable(); length(sides, numpy.int32(2)); print(gc.isenabled())"
    folder = tmp_path_factory.mktemp("kernels")
    return folder, run(folder, code)


def test_the_garbage_collector_is_as_it_was_after_compiling(first_use):
    assert first_use[1].stdout.split() == ["True", "False"]


def test_a_first_use_says_that_it_compiles_and_a_second_does_not(first_use):
    folder, first = first_use
    second = run(folder, "print(length(sides, 3))")
    assert (first.stderr.count("Compiling"), second.stderr, second.stdout) == (1, "", "13.0\n")


def test_bounds_checks_apply_although_unchecked_code_is_cached(first_use):
    checked = run(first_use[0], "length(sides, 3)", check=False, NUMBA_BOUNDSCHECK="1")
    assert "IndexError" in checked.stderr


def test_a_kernel_runs_though_the_disk_is_too_full_to_keep_it(tmp_path):
    pytest.importorskip("resource")
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64));"
    assert run(tmp_path, code + "print(length(sides, 2))").stdout == "5.0\n"


def test_only_an_edit_of_what_a_kernel_is_made_from_outdates_its_cached_code(monkeypatch):
    module, read_text, edited = sys.modules[step_periods.__module__], Path.read_text, []

    def with_edits(path, encoding):
        return read_text(path, encoding) + ("# An edit." if path in edited else "")

    def digest_after(*paths):
        edited.extend(ROOT / path for path in paths)
        monkeypatch.setattr(jit, "_imported_digest", cache(jit._digest))
        return jit._digest(module)

    monkeypatch.setattr(Path, "read_text", with_edits)
    first = digest_after()
    assert re.search("_[0-9a-f]{8}", step_periods.py_func.__qualname__)
    assert digest_after("ranslice_gym/env.py", "analytic/tables/table.py") == first
    called_by_way_of_others = digest_after("analytic/core/intrinsics.py")
    monkeypatch.setattr(flows, "FIXED", 7)
    assert len({first, called_by_way_of_others, digest_after()}) == 3


def test_python_cannot_call_a_function_that_has_no_machine_code():
    with pytest.raises(TypeError, match="Only kernels"):
        uniform(np.uint64(1), 0)


def test_the_quick_way_to_compile_works_with_this_numba():
    assert can_link_only()


@pytest.mark.parametrize(
    "change", [MOVED, CONSTRUCTOR_TAKES_MORE, LINKING_NEEDS_MORE], ids=["moved", "new", "linking"]
)
def test_kernels_compile_under_a_numba_whose_private_parts_differ(change, tmp_path):
    assert run(tmp_path, "print(length(sides, 2))", change).stdout == "5.0\n"


@pytest.mark.release
def test_plain_numba_gives_the_stored_trajectories(tmp_path):
    arguments = ["-q", "-p", "no:cacheprovider", f"{ROOT}/tests/test_release_3f27cd5.py"]
    arguments += ["-k", "trajectory and TwoCells"]
    code = MOVED + f"import pytest; raise SystemExit(pytest.main({arguments}))"
    variables = {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "NUMBA_BOUNDSCHECK": "0",
        "PYTHONPATH": str(ROOT),
    }
    assert "2 passed" in python("-c", code, env=os.environ | variables).stdout
