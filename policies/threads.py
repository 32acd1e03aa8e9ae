"""Run jobs side by side in this process. Kernels hold no GIL, and nothing has to be pickled."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NamedTuple

from joblib import cpu_count

from policies.jobs import Progress, exclusively
from ranslice_gym.sim.threads import even_spans, run_in_threads

# An entry for each core that the running jobs were given and leave unused.
_SPARE_CORES: list[None] = []
# In states times channels. With less, handing work over takes as long as doing it.
_LEAST_SHARED_WORK = 1_500


class Job(NamedTuple):
    """`work` is given where to report.

    Attributes:
        owner: Jobs with the same one run in turn. Those with None run alone, in the caller's
            thread, as code must that may not be safe in threads.
    """

    work: Callable[[Progress], Any]
    owner: Hashable | None


class _Stopped(BaseException):
    """Ends a job whose result is no longer wanted."""


def run_side_by_side(jobs: Sequence[Job], cores: int, progress: Progress, task: str) -> list[Any]:
    """The results, in order. `progress` is only called in this thread. -1 is every core."""
    results: dict[int, Any] = {}

    def run(number: int, report: Progress) -> None:
        results[number] = jobs[number].work(report)
        report(task, len(results), len(jobs))

    turns: dict[Hashable, list[int]] = {}
    for number, job in enumerate(jobs):
        if job.owner is not None:
            turns.setdefault(job.owner, []).append(number)
    cores = cpu_count() if cores == -1 else cores
    threads = min(cores, len(turns))
    progress(task, 0, len(jobs))
    with exclusively():
        try:
            if threads > 1:
                _SPARE_CORES[:] = [None] * (cores - threads)
                _in_threads(run, deque(turns.values()), threads, progress)
            _SPARE_CORES[:] = [None] * (cores - 1)
            for number in range(len(jobs)):
                if number not in results:
                    run(number, progress)
        finally:
            _SPARE_CORES.clear()
    return [results[number] for number in range(len(jobs))]


def over_spare_cores(decide: Callable[[slice], None], states: int, channels: int) -> None:
    """Have a costly kernel decide a batch, in parts if other cores would else stand idle."""
    parts = min(1 + len(_SPARE_CORES), 2 * states * channels // _LEAST_SHARED_WORK, states)
    if parts < 2:
        decide(slice(states))
    else:
        run_in_threads(lambda *span: decide(slice(*span)), (), even_spans(states, parts))


def _in_threads(
    run: Callable[[int, Progress], None], turns: deque[list[int]], threads: int, progress: Progress
) -> None:
    messages, stop = SimpleQueue[Any](), threading.Event()

    def report(*message: Any) -> None:
        if stop.is_set():
            raise _Stopped
        messages.put(message)

    def take() -> list[int]:
        with suppress(IndexError):
            return turns.popleft()
        return []

    def serve() -> None:
        try:
            for numbers in iter(take, []):
                for number in numbers:
                    run(number, report)
            _SPARE_CORES.append(None)
            messages.put(None)
        except BaseException as error:
            messages.put(error)

    workers = [threading.Thread(target=serve, daemon=True) for _ in range(threads)]
    try:
        for worker in workers:
            worker.start()
        for _ in workers:
            for message in iter(messages.get, None):
                if isinstance(message, BaseException):
                    raise message
                progress(*message)
    finally:
        stop.set()
        # None may go on using a policy. A second Ctrl-C ends the wait for one that never reports.
        for worker in filter(threading.Thread.is_alive, workers):
            worker.join()
