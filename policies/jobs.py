"""Run independent jobs in threads, in processes or on a Dask cluster, with the same results."""

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import cloudpickle
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from analytic.core.errors import InputError, check_count
from ranslice_gym.sim.threads import even_spans, run_in_threads

Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10
_THREAD_SETTINGS = [f"{own}_NUM_THREADS" for own in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
# Thread limits and torch's random state belong to the process, so it runs one job at a time.
_ONE_AT_A_TIME = threading.RLock()


# Called with the name of a task, the work done so far, and the whole work.
Progress = Callable[[str, int, int], None]


def silent(task: str, done: int, total: int) -> None:
    """Report nothing."""


@dataclass(frozen=True)
class Workers:
    """Where jobs run: `jobs` processes (-1 for one per core), or a Dask scheduler's workers."""

    jobs: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        check_jobs(self.jobs)

    def run(
        self,
        function: Callable[..., Result],
        arguments: Sequence[tuple[Any, ...]],
        progress: Progress,
        task: str,
    ) -> Iterator[tuple[int, Result]]:
        """Each job's position and result, as it finishes."""
        calls = [(number, function, own) for number, own in enumerate(arguments)]
        progress(task, 0, len(calls))
        for done, numbered in enumerate(self._finished(calls), 1):
            yield numbered
            progress(task, done, len(calls))

    def _finished(self, calls: list[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        if self.scheduler is not None:
            return _on_cluster(self.scheduler, calls)
        if self.jobs == 1 or len(calls) <= 1:
            return (_call(*call) for call in calls)
        return _in_processes(self.jobs, calls)


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums round alike only if split alike, and small networks gain nothing from threads."""
    torch = sys.modules.get("torch")
    before = torch.get_num_threads() if torch else 0
    with threadpool_limits(1):
        try:
            if torch:
                torch.set_num_threads(1)
            yield
        finally:
            if torch:
                torch.set_num_threads(before)


@contextmanager
def exclusively() -> Iterator[None]:
    with _ONE_AT_A_TIME, one_thread():
        yield


def check_jobs(jobs: int) -> None:
    if jobs != -1:
        check_count("jobs (or -1 for every core)", jobs, 1, 4096)


def _call(
    number: int, function: Callable[..., Result], arguments: tuple[Any, ...]
) -> tuple[int, Result]:
    with exclusively():
        return number, function(*arguments)


def _in_processes(jobs: int, calls: list[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    """Each call has workers of its own. A kept one would still run the modules that it imported."""
    from joblib.externals import loky

    count = min(loky.cpu_count() if jobs == -1 else jobs, len(calls))
    # For libraries that a job is the first to import.
    share = str(max(loky.cpu_count() // count, 1))
    threads = {name: os.environ.get(name, share) for name in _THREAD_SETTINGS}
    # However this process ends, the system closes its end of the pipe.
    theirs, ours = multiprocessing.Pipe(duplex=False)
    with theirs, ours:
        pool = loky.ProcessPoolExecutor(
            count, initializer=_end_with_parent, initargs=(theirs,), env=threads
        )
        futures = []
        try:
            futures += [pool.submit(_call, *call) for call in calls]
            for future in as_completed(futures):
                yield future.result()
        except loky.process_executor.TerminatedWorkerError:
            raise InputError(
                "A worker process died, as from a crash or from lack of memory. Try fewer --jobs. "
                "A study keeps its finished runs for --resume."
            ) from None
        finally:
            pool.shutdown(kill_workers=not all(future.done() for future in futures))


def _end_with_parent(pipe: Connection) -> None:
    def watch() -> None:
        with suppress(OSError):
            pipe.poll(None)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _call_pickled(payload: bytes) -> tuple[int, Any]:
    return _call(*cloudpickle.loads(payload))


def _on_cluster(address: str, calls: list[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    """The scheduler runs a lost worker's jobs again on another."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install the extra: pip install ".[dask]"'
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler {address}: cannot connect: {error}") from None
    with client:
        # As bytes, so that Dask does not take the arguments apart in search of tasks.
        futures = client.map(_call_pickled, [cloudpickle.dumps(call) for call in calls], pure=False)
        for future in distributed.as_completed(futures, loop=client.loop):
            result = future.result()
            # Else a lost worker's finished jobs would run again, over the files that they wrote.
            future.release()
            yield result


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
