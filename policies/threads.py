"""Run jobs side by side in this process. Kernels hold no GIL, and nothing has to be pickled."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NamedTuple

from joblib import cpu_count

from policies.jobs import Progress, exclusively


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
    threads = min(cpu_count() if cores == -1 else cores, len(turns))
    progress(task, 0, len(jobs))
    with exclusively():
        if threads > 1:
            _in_threads(run, deque(turns.values()), threads, progress)
        for number in range(len(jobs)):
            if number not in results:
                run(number, progress)
    return [results[number] for number in range(len(jobs))]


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
