"""One progress bar for a long call, where a person is watching."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

Item = TypeVar("Item")

_PATIENCE = 2.0  # seconds, before which no bar appears
_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}]"  # no rate, as steps differ in length


class _Bar:
    """Shows the innermost loop that is running, after the counts of those around it."""

    def __init__(self) -> None:
        self.due = time.monotonic() + _PATIENCE
        self.loops: list[tuple[str, int, int]] = []  # each one's label, count so far and total
        self.shown: Any = None

    def draw(self) -> None:
        if time.monotonic() < self.due:
            return
        *outer, (label, done, total) = self.loops
        label = ", ".join([*(f"{name} {k + 1}/{n}" for name, k, n in outer), label])
        if self.shown is None:
            from tqdm import tqdm

            self.shown = tqdm(
                desc=label, total=total, bar_format=_FORMAT, leave=False, file=sys.stderr
            )
        self.shown.desc, self.shown.total, self.shown.n = label, total, done
        self.shown.refresh()


# None is outside any call, and False is inside one that shows nothing.
_current: ContextVar[_Bar | bool | None] = ContextVar("progress", default=None)


@contextmanager
def progress(verbose: int | str) -> Iterator[None]:
    """The span of a call. One that is inside another leaves the choice to that one."""
    if not (
        verbose == "auto" if isinstance(verbose, str) else isinstance(verbose, Integral | None)
    ):
        raise ValueError(f"verbose must be 'auto', 0 or 1; got {verbose!r}.")
    if _current.get() is not None:
        yield
        return
    bar = _Bar()
    token = _current.set(verbose == "auto" and _is_watched() and bar)
    try:
        yield
    finally:
        _current.reset(token)
        if bar.shown is not None:
            bar.shown.close()


def tracked(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """The items, which move the bar if there is one."""
    if not isinstance(bar := _current.get(), _Bar) or total < 2:
        yield from items
        return
    depth = len(bar.loops)
    try:
        bar.loops[depth:] = [(label, 0, total)]
        bar.draw()
        for done, item in enumerate(items, start=1):
            yield item
            bar.loops[depth:] = [(label, done, total)]
            bar.draw()
    finally:
        del bar.loops[depth:]


def _is_watched() -> bool:
    """Is this the main thread in a terminal or a notebook? Workers' bars would collide."""
    if (
        multiprocessing.parent_process()
        or threading.current_thread() is not threading.main_thread()
    ):
        return False
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or bool(getattr(sys.stderr, "isatty", bool)())
