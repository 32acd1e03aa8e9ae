"""What all tests share: their folders, their caches and the settings of Hypothesis."""

import gc
import os

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "agg"
# Each core has a worker, so the threads of torch and BLAS would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Torch and numba make millions of objects that last, and searching them for garbage is slow.
gc.set_threshold(100_000)


def pytest_sessionfinish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _compile_each_kernel_once(tmp_path_factory):
    """A worker waits for a kernel that another is compiling, and then finds it in the cache."""
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    compile_or_load, folder = Dispatcher.compile, tmp_path_factory.getbasetemp().parent

    def compile_in_turn(kernel, signature):
        if kernel.stats.cache_path is None:
            return compile_or_load(kernel, signature)
        lock = FileLock(folder / f"{kernel.__module__}.{kernel.__name__}.lock", is_singleton=True)
        with global_compiler_lock, lock:
            return compile_or_load(kernel, signature)

    with pytest.MonkeyPatch.context() as patch:
        if "PYTEST_XDIST_WORKER" in os.environ:
            patch.setattr(Dispatcher, "compile", compile_in_turn)
        yield


@pytest.fixture(scope="session", autouse=True)
def _shared_cache(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RANSLICE_CACHE", str(folder))
        yield folder


@pytest.fixture(autouse=True)
def _own_folders(request, tmp_path, _shared_cache):
    """Each test works in an empty folder, and finds the rates that earlier tests have built.

    A test has an empty cache if "cache" is in its name, or if it may patch the code that fills it.
    """
    # A score shows its gap to an optimum that is at hand, so that must not depend on other tests.
    for optimum in _shared_cache.glob("optimal-*"):
        optimum.unlink()
    with pytest.MonkeyPatch.context() as patch:
        if "cache" in request.node.name or "monkeypatch" in request.fixturenames:
            patch.setenv("RANSLICE_CACHE", str(tmp_path / "cache"))
        patch.chdir(tmp_path)
        yield
