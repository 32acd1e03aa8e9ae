"""Waiting threads that run parts of a kernel, which holds no GIL.

Numba's own threading layers will not do: GNU OpenMP dies in a forked child, and its work queue
aborts the process when two Python threads use it.

Waking a thread takes about as long as a few hundred sub-environments do. So a thread that waits
first watches a counter for a moment, without the GIL, and only then goes to sleep. At 1,024
sub-environments, two such threads step 1.6 times as fast as one, and an executor's 1.2 times.
"""

import os
import threading
from collections import deque
from collections.abc import Callable
from importlib import import_module
from queue import SimpleQueue
from typing import Any, ClassVar

import numpy as np

from analytic.core.arrays import IntArray
from analytic.core.intrinsics import load_shared
from analytic.core.jit import bound_kernel
from analytic.core.jit import kernel as compiled

Span = tuple[int, int]
_Kernel = Callable[..., Any]
_Outcomes = SimpleQueue[BaseException | None]

# In looks at the counter, of under a nanosecond each. Lingering lets the other thread drop the GIL.
_PATIENCE, _LINGERING = 600_000, 12_000


@compiled
def _watch(counter: IntArray, seen: int) -> None:
    for _ in range(_PATIENCE):
        if load_shared(counter) != seen:
            for _ in range(_LINGERING):
                load_shared(counter)
            return


class _Pool:
    def __init__(self) -> None:
        self.forget_workers()

    def forget_workers(self) -> None:
        """A forked child has none of its parent's threads, and may have inherited a held lock."""
        self._jobs: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
        self._workers = 0
        self._posted, self._finished = np.zeros(16, np.int64), np.zeros(16, np.int64)
        self._growing = threading.Lock()

    def run(self, kernel: _Kernel, arguments: tuple[Any, ...], spans: list[Span]) -> None:
        """Call `kernel(*arguments, first, end)` for each span, here and on other threads."""
        if self._workers < len(spans) - 1:
            self._grow(len(spans) - 1)
        waiting, outcomes, taken = deque(spans), _Outcomes(), 0
        try:
            for _ in spans[1:]:
                self._jobs.put((kernel, arguments, waiting, outcomes))
            self._posted[0] += 1
            # Spans that no worker has begun are done here, so busy cores cost little.
            while span := _take(waiting.popleft):
                taken += 1
                kernel(*arguments, *span)
        finally:
            while _take(waiting.popleft):
                taken += 1
            errors = [self._next(outcomes, self._finished) for _ in range(len(spans) - taken)]
        for error in filter(None, errors):
            raise error

    def _grow(self, workers: int) -> None:
        # Compiled here: a fork while a worker holds numba's lock would leave it held for good.
        _watch(self._posted, -1)
        with self._growing:
            while self._workers < workers:
                threading.Thread(target=self._serve, name="ranslice-step", daemon=True).start()
                self._workers += 1

    def _serve(self) -> None:
        while True:
            _do(*self._next(self._jobs, self._posted))
            self._finished[0] += 1

    @staticmethod
    def _next(queue: SimpleQueue[Any], counter: IntArray) -> Any:
        seen = counter.item(0)
        if queue.empty():
            _watch(counter, seen)
        return queue.get()


def _do(
    kernel: _Kernel, arguments: tuple[Any, ...], waiting: deque[Span], outcomes: _Outcomes
) -> None:
    if span := _take(waiting.pop):
        try:
            kernel(*arguments, *span)
        except BaseException as error:
            outcomes.put(error)
        else:
            outcomes.put(None)


def _take(pop: Callable[[], Span]) -> Span | None:
    try:
        return pop()
    except IndexError:
        return None


class RangeKernel:
    """A kernel that steps a range of sub-environments. It ends in `origin`, `first` and `end`.

    Numba takes microseconds to find the arguments' types, which change only with the state. So
    `code` is kept for `state`, and checks no types.
    """

    code: Callable[..., bool]
    _codes: ClassVar[dict[object, Callable[..., bool]]] = {}

    def __init__(self, kernel: Callable[..., bool]) -> None:
        self._kernel = kernel
        self.state: object = None

    def __reduce__(self) -> tuple[Callable[..., "RangeKernel"], tuple[str, str]]:
        return _range_kernel, (self._kernel.__module__, self._kernel.__name__)

    def run(
        self,
        state: object,
        inputs: tuple[object, ...],
        first: int,
        end: int,
        threads: int = 1,
        skipped: int = 0,
    ) -> bool:
        """The kernel's result, or True if threads have shared the work.

        `skipped` rows of decisions come before that of `first`.
        """
        if self.state is not state:
            key = self._kernel, _kind(inputs)
            if key not in self._codes:
                self._codes[key] = bound_kernel(self._kernel, (*inputs, first, first, end))
            self.code, self.state = self._codes[key], state
        if threads == 1 or end - first == 1:
            return self.code(*inputs, first - skipped, first, end)
        run_in_threads(self.code, (*inputs, first), even_spans(end, threads))
        return True


def _kind(value: object) -> object:
    """All that numba's type of it follows from. Numba takes a millisecond to find that type."""
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value)


def _range_kernel(module: str, name: str) -> RangeKernel:
    """By name, since numba would pickle the function, and compile it again where it is loaded."""
    return RangeKernel(getattr(import_module(module), name))


def even_spans(count: int, parts: int) -> list[Span]:
    parts = min(parts, count)
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


_POOL = _Pool()
run_in_threads = _POOL.run
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOL.forget_workers)
