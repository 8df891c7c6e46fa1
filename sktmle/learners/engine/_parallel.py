"""The one place where work is handed to joblib, and where its threads are limited."""

import os
import threading
import traceback
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from sktmle._progress import progress, tracked
from sktmle.exceptions import Held, held_warnings, ignoring, portable_filters, warn

_IMPORT_ID = uuid.uuid4().int  # process ids alone can repeat across a cluster


def _process() -> tuple[int, int]:
    return _IMPORT_ID, os.getpid()


@dataclass(frozen=True)
class Task:
    """A function that runs anywhere as it would here: with this config and these warning filters.

    ``sklearn.utils.parallel.delayed`` carries both too. But it empties and refills the filters of
    the process even in a thread, where that can lose them for good.
    """

    function: Callable[..., Any]
    single_thread: bool = True
    config: dict[str, Any] = field(default_factory=get_config)
    filters: Sequence[Any] = field(default_factory=portable_filters)
    home: tuple[int, int] = field(default_factory=_process)

    def __call__(self, *arguments: Any) -> tuple[Any, Held]:
        """The result and its warnings, which ``delivered`` takes apart."""
        with (
            held_warnings(None if self.home == _process() else self.filters) as held,
            config_context(**self.config),
            limited_threads(None if self.single_thread else "blas"),
            parallel_config(backend="sequential") if self.single_thread else nullcontext(),
        ):
            return self.function(*arguments), held


def delivered(outcome: tuple[Any, Held]) -> Any:
    """The result of a task, whose warnings are given here."""
    result, held = outcome
    for message, category in held:
        warn(message, category)
    return result


@dataclass(frozen=True)
class Runner:
    """Runs a flat list of calls, in parallel at this level only."""

    n_jobs: int | None = None
    verbose: int | str = 0
    nested: bool = False  # already inside a worker

    @property
    def is_parallel(self) -> bool:
        if self._in_worker:
            return False
        return _dask_client() is not None or effective_n_jobs(self.n_jobs) > 1

    @property
    def single_thread(self) -> bool:
        return self._in_worker or self.is_parallel

    @property
    def _in_worker(self) -> bool:
        """A Dask task does its own work, as tasks that wait for others can fill every thread."""
        return self.nested or (_dask_client() is not None and _in_dask_task())

    def map(self, function: Callable[..., Any], calls: Sequence[tuple], label: str) -> list[Any]:
        task = Task(function, self.single_thread)
        results: Iterator[Any]
        if not self.is_parallel:
            results = (task(*call) for call in calls)
        elif (client := _dask_client()) is not None:
            results = _on_dask(client, task, calls)
        elif get_active_backend()[0].supports_return_generator:
            parallel = Parallel(self.n_jobs, return_as="generator", batch_size=1)
            results = parallel(delayed(task)(*call) for call in calls)
        else:
            results = _on_pool(Parallel(self.n_jobs, batch_size=1), task, calls)
        if self.verbose and self.verbose != "auto" and calls:
            from tqdm.auto import tqdm

            results = tqdm(results, desc=label, total=len(calls))
        with progress(self.verbose):
            return list(map(delivered, tracked(results, label, len(calls))))


def _on_pool(parallel: Parallel, task: Task, calls: Sequence[tuple]) -> Iterator[Any]:
    """Every call ends before an error is raised. joblib would kill the busy workers at once, and
    Python's own pool hangs if one of them dies holding its lock."""
    for outcome in parallel(delayed(_result_or_error)(task, call) for call in calls):
        if isinstance(outcome, Exception):
            raise outcome
        yield outcome


def _result_or_error(task: Task, call: tuple) -> Any:
    try:
        return task(*call)
    except Exception as error:
        if task.home != _process():  # a pickle would lose the traceback
            error.add_note(f"In a worker:\n{traceback.format_exc()}")
        return error


def _dask_client() -> Any:
    return getattr(get_active_backend()[0], "client", None)


def _in_dask_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def import_on_workers(client: Any) -> None:
    """A Dask worker's threads can deadlock if two of them import the package at once."""
    from distributed import WorkerPlugin

    class ImportFirst(WorkerPlugin):
        idempotent = True

        def setup(self, worker: Any) -> None:
            __import__("sktmle")

    client.register_plugin(ImportFirst(), name="import-sktmle")


def large_graphs_allowed() -> AbstractContextManager[None]:
    """For the moment of submitting tasks that carry data, where Dask would advise scattering."""
    return ignoring("Sending large graph")


def _on_dask(client: Any, task: Task, calls: Sequence[tuple]) -> Iterator[Any]:
    """Run the calls on the cluster of joblib's Dask backend, sending shared arguments once.

    They go as tasks, which the scheduler can rerun. joblib would scatter them, and scattered data
    dies with its worker.
    """
    from distributed.protocol.pickle import dumps, loads

    import_on_workers(client)
    arguments = [a for call in calls for a in call if not isinstance(a, int | str | None)]
    counts = Counter(map(id, arguments))
    with large_graphs_allowed():
        shared = {
            key: client.submit(loads, dumps(argument), pure=False)
            for key, argument in {id(a): a for a in arguments}.items()
            if counts[key] > 1
        }
        futures = [
            client.submit(task.__call__, *(shared.get(id(a), a) for a in call), pure=False)
            for call in calls
        ]
    try:
        yield from (future.result() for future in futures)
    finally:
        client.cancel(futures)


@contextmanager
def limited_threads(user_api: str | None = "blas") -> Iterator[None]:
    """One BLAS thread, always: sums then come in one order, whatever ``n_jobs`` is.

    None limits OpenMP too.
    """
    with _PROCESS_LIMIT.joined(), _controller().limit(limits=1, user_api=user_api):
        yield


class _ProcessLimit:
    """Some BLAS libraries have one limit for the process. The last fit to end restores that."""

    def __init__(self) -> None:
        self.lock, self.count, self.limits = threading.Lock(), 0, ExitStack()

    @contextmanager
    def joined(self) -> Iterator[None]:
        with self.lock:
            if not self.count:
                blas = _controller().select(user_api="blas")
                _in_new_thread(lambda: self.limits.enter_context(blas.limit(limits=1)))
            self.count += 1
        try:
            yield
        finally:
            with self.lock:
                self.count -= 1
                if not self.count:
                    _in_new_thread(self.limits.close)


def _in_new_thread(change: Callable[[], object]) -> None:
    """Only the limits that belong to the whole process outlive the thread."""
    thread = threading.Thread(target=change)
    thread.start()
    thread.join()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_PROCESS_LIMIT = _ProcessLimit()
