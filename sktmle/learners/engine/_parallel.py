"""The one place where work is handed to joblib."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController


@dataclass(frozen=True)
class Runner:
    """Runs a flat list of calls, in parallel at this level only."""

    n_jobs: int | None = None
    verbose: int = 0
    nested: bool = False  # already inside a worker

    @property
    def is_parallel(self) -> bool:
        return not self.nested and (_dask_client() is not None or effective_n_jobs(self.n_jobs) > 1)

    @property
    def single_thread(self) -> bool:
        return self.nested or self.is_parallel

    def map(self, function: Callable[..., Any], calls: Sequence[tuple], label: str) -> list[Any]:
        single = self.single_thread
        results: Iterator[Any]
        if not self.is_parallel:
            results = (_limited(function, single, *call) for call in calls)
        elif (client := _dask_client()) is not None:
            results = _on_dask(client, function, calls)
        else:
            parallel = Parallel(n_jobs=self.n_jobs, return_as="generator", batch_size=1)
            results = parallel(delayed(_limited)(function, single, *call) for call in calls)
        if self.verbose:
            from tqdm.auto import tqdm

            results = tqdm(results, desc=label, total=len(calls))
        return list(results)


def _dask_client() -> Any:
    return getattr(get_active_backend()[0], "client", None)


def _on_dask(client: Any, function: Callable[..., Any], calls: Sequence[tuple]) -> Iterator[Any]:
    """Run the calls on the cluster of joblib's Dask backend, sending shared arguments once.

    They go as tasks, which the scheduler can rerun. joblib would scatter them, and scattered data
    dies with its worker.
    """
    from distributed import WorkerPlugin
    from distributed.protocol.pickle import dumps, loads

    class ImportFirst(WorkerPlugin):
        """A worker's threads can deadlock if two of them import the package at once."""

        idempotent = True

        def setup(self, worker: Any) -> None:
            __import__("sktmle")

    client.register_plugin(ImportFirst(), name="import-sktmle")
    arguments = [a for call in calls for a in call if not isinstance(a, int | str | None)]
    counts = Counter(map(id, arguments))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = {
            key: client.submit(loads, dumps(argument), pure=False)
            for key, argument in {id(a): a for a in arguments}.items()
            if counts[key] > 1
        }
        futures = [
            client.submit(
                _limited, function, True, *(shared.get(id(a), a) for a in call), pure=False
            )
            for call in calls
        ]
    try:
        yield from (future.result() for future in futures)
    finally:
        client.cancel(futures)


def _limited(function: Callable[..., Any], single_thread: bool, *arguments: Any) -> Any:
    with limited_threads(None if single_thread else "blas"):
        return function(*arguments)


def limited_threads(user_api: str | None = "blas") -> Any:
    """One BLAS thread, always: sums then come in one order, whatever ``n_jobs`` is."""
    return _controller().limit(limits=1, user_api=user_api)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
