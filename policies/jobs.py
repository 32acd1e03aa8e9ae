"""Run independent jobs in threads, in processes or on a Dask cluster, with the same results."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Generic, NamedTuple, TypeVar

import cloudpickle
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from analytic import InputError
from ranslice_gym.sim.threads import even_spans, run_in_threads

Result = TypeVar("Result")
# Called with the name of a task, the work done so far, and the whole work.
Progress = Callable[[str, int, int], None]
# A job with its arguments, which returns its position and its result.
_Call = Callable[[], tuple[int, Result]]

_CONNECT_TIMEOUT_S = 10
_THREAD_SETTINGS = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
# In states times channels. With less, handing work over takes as long as doing it.
_LEAST_SHARED_WORK = 1_500
# Thread limits and torch's random state belong to the process, so it runs one job at a time.
_ONE_AT_A_TIME = threading.RLock()
# The cores that the running jobs were given and leave unused.
_spare_cores = 0


class Workers(NamedTuple):
    """Where jobs run: `jobs` processes (-1 for one per core), or a Dask scheduler's workers."""

    jobs: int = 1
    scheduler: str | None = None

    def run(
        self,
        function: Callable[..., Result],
        arguments: Sequence[tuple[object, ...]],
        progress: Progress,
        task: str,
    ) -> Iterator[tuple[int, Result]]:
        """Each job's position and result, as it finishes."""
        calls = [partial(_call, number, function, given) for number, given in enumerate(arguments)]
        if self.scheduler is not None:
            finished = _on_cluster(self.scheduler, calls)
        elif self.jobs == 1 or len(calls) <= 1:
            finished = (call() for call in calls)
        else:
            finished = _in_processes(self.jobs, calls)
        progress(task, 0, len(calls))
        for done, numbered in enumerate(finished, 1):
            yield numbered
            progress(task, done, len(calls))


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums round alike only if split alike, and small networks gain nothing from threads."""
    torch = sys.modules.get("torch")
    before = torch.get_num_threads() if torch else 0
    with _native_thread_pools(len(sys.modules)).limit(limits=1), ExitStack() as afterwards:
        if torch:
            afterwards.callback(torch.set_num_threads, before)
            torch.set_num_threads(1)
        yield


@lru_cache(maxsize=1)
def _native_thread_pools(imported_modules: int) -> ThreadpoolController:
    """Finding them takes as long as a small score, and only an import brings new ones."""
    return ThreadpoolController()


@contextmanager
def exclusively() -> Iterator[None]:
    with _ONE_AT_A_TIME, one_thread():
        yield


def _call(
    number: int, function: Callable[..., Result], arguments: tuple[object, ...]
) -> tuple[int, Result]:
    with exclusively():
        return number, function(*arguments)


def _in_processes(jobs: int, calls: Sequence[_Call[Result]]) -> Iterator[tuple[int, Result]]:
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
            futures += [pool.submit(call) for call in calls]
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


def _call_pickled(payload: bytes) -> object:
    return cloudpickle.loads(payload)()


def _on_cluster(address: str, calls: Sequence[_Call[Result]]) -> Iterator[tuple[int, Result]]:
    """The scheduler runs a lost worker's jobs again on another."""
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs the extra: pip install ".[dask]"') from None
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


class Job(NamedTuple, Generic[Result]):
    """A part of what `run_side_by_side` does. Jobs with the same `owner` run in turn.

    Those with None run alone, in the caller's thread, as code must that may not be safe in threads.
    """

    work: Callable[[Progress], Result]
    owner: Hashable | None


class _Stopped(BaseException):
    """Ends a job whose result is no longer wanted."""


def run_side_by_side(
    jobs: Sequence[Job[Result]], cores: int, progress: Progress, task: str
) -> list[Result]:
    """The results, in order. `progress` is only called in this thread. -1 is every core."""
    global _spare_cores
    results: dict[int, Result] = {}

    def run(numbers: list[int], report: Progress) -> None:
        for number in numbers:
            results[number] = jobs[number].work(report)
            report(task, len(results), len(jobs))

    turns: dict[Hashable, list[int]] = {}
    for number, job in enumerate(jobs):
        if job.owner is not None:
            turns.setdefault(job.owner, []).append(number)
    cores = cpu_count() if cores == -1 else cores
    progress(task, 0, len(jobs))
    with exclusively():
        try:
            if min(cores, len(turns)) > 1:
                _in_threads([partial(run, numbers) for numbers in turns.values()], cores, progress)
            _spare_cores = cores - 1
            run([number for number in range(len(jobs)) if number not in results], progress)
        finally:
            _spare_cores = 0
    return [results[number] for number in range(len(jobs))]


def _in_threads(
    works: Sequence[Callable[[Progress], None]], cores: int, progress: Progress
) -> None:
    global _spare_cores
    messages, stop = SimpleQueue[tuple[str, int, int] | Future[None]](), threading.Event()

    def report(task: str, done: int, total: int) -> None:
        if stop.is_set():
            raise _Stopped
        messages.put((task, done, total))

    pool = ThreadPoolExecutor(cores)
    try:
        for work in works:
            pool.submit(work, report).add_done_callback(messages.put)
        for unfinished in range(len(works), 0, -1):
            _spare_cores = max(cores - unfinished, 0)
            while not isinstance(message := messages.get(), Future):
                progress(*message)
            message.result()
    finally:
        # None may go on using a policy. A second Ctrl-C ends the wait for one that never reports.
        stop.set()
        pool.shutdown(cancel_futures=True)


def over_spare_cores(decide: Callable[[slice], None], states: int, channels: int) -> None:
    """Have a costly kernel decide a batch, in parts if other cores would else stand idle."""
    parts = min(1 + _spare_cores, 2 * states * channels // _LEAST_SHARED_WORK, states)
    if parts < 2:
        decide(slice(states))
    else:
        run_in_threads(lambda *span: decide(slice(*span)), (), even_spans(states, parts))
