"""The one place where work is handed to joblib."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController


@dataclass(frozen=True)
class Runner:
    """Runs a flat list of calls, in parallel at this level only."""

    n_jobs: int | None = None
    verbose: int = 0
    nested: bool = False  # already inside a worker

    @property
    def single_thread(self) -> bool:
        return self.nested or effective_n_jobs(self.n_jobs) > 1

    def map(self, function: Callable[..., Any], calls: Sequence[tuple], label: str) -> list[Any]:
        single = self.single_thread
        if self.nested or not single:
            results = (_limited(function, single, *call) for call in calls)
        else:
            parallel = Parallel(n_jobs=self.n_jobs, return_as="generator", batch_size=1)
            results = parallel(delayed(_limited)(function, single, *call) for call in calls)
        if self.verbose:
            from tqdm.auto import tqdm

            results = tqdm(results, desc=label, total=len(calls))
        return list(results)


def _limited(function: Callable[..., Any], single_thread: bool, *arguments: Any) -> Any:
    with limited_threads(None if single_thread else "blas"):
        return function(*arguments)


def limited_threads(user_api: str | None = "blas") -> Any:
    """One BLAS thread, always: sums then come in one order, whatever ``n_jobs`` is."""
    return _controller().limit(limits=1, user_api=user_api)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
