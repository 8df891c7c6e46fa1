"""How warnings are held back and merged, for one thread at a time.

``warnings.catch_warnings`` cannot do it: it changes the whole process, and two threads that overlap
in it leave the process changed for good. So the package's own warnings go through ``warn`` to a
list that belongs to the thread. Those of other code meet the user's filters as usual, and join
that list at the point where Python would have printed them.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeAlias

Held: TypeAlias = list[tuple[str, type[Warning]]]  # each message, with its class

_MOST_SHOWN = 6  # messages of one class; more would fill a screen
_held: ContextVar[Held | None] = ContextVar("held_warnings", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning: at once, or at the end of the fit that this thread is in."""
    if (held := _held.get()) is None:
        warnings.warn(message, category, stacklevel=3)
    else:
        held.append((message, category))


def held_so_far() -> Held:
    return list(_held.get() or ())


def held_messages() -> tuple[str, ...]:
    """The distinct words of what this thread has held back so far."""
    return tuple(dict.fromkeys(text for text, _ in held_so_far()))


def merged(by_name: Mapping[Hashable, Iterable[str]]) -> dict[str, str]:
    """Each message once, after the names of those that gave it, and beside it as it was given.

    One that all of several gave is about what they share, and needs no names.
    """
    givers: dict[str, dict[str, None]] = {}
    for name, messages in by_name.items():
        for message in messages:
            givers.setdefault(message, {})[repr(name)] = None
    found = {}
    for message, own in givers.items():
        names = list(own)
        if (rest := len(names) - _MOST_SHOWN) > 0:
            names[_MOST_SHOWN:] = [f"and {rest} more"]
        is_shared = len(own) == len(by_name) > 1
        found[message if is_shared else f"For {', '.join(names)}: {message}"] = message
    return found


def portable_filters() -> list[Any]:
    """The warning filters, with each class by name: a worker may be unable to import or copy it."""
    return [
        (action, text, _name(cls), *rest)
        for action, text, given, *rest in warnings.filters
        for cls in (given if isinstance(given, tuple) else [given])  # simplefilter takes several
    ]


def _name(cls: type) -> tuple[str, str]:
    return cls.__module__.replace("__mp_main__", "__main__"), cls.__name__  # as spawn renames it


class _ByName(type):
    """A stand-in for a class in a filter, which catches any class of that name and its heirs."""

    def __subclasscheck__(cls, other: type) -> bool:
        return _name(cls) in map(_name, other.__mro__)


@cache
def _stand_in(module: str, name: str) -> type:
    return _ByName(name, (Warning,), {"__module__": module})


@contextmanager
def held_warnings(filters: Sequence[Any] | None = None) -> Iterator[Held]:
    """Collect this thread's warnings. A worker process passes its client's ``portable_filters``."""
    held: Held = []
    token = _held.set(held)
    try:
        with _DIVERSION.joined(filters):
            yield held
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Hold warnings back, then give one of each class with its distinct messages."""
    with _DIVERSION.joined():
        with held_warnings() as held:
            yield
        if (outer := _held.get()) is not None:
            outer.extend(held)
            return
        for category in dict.fromkeys(category for _, category in held):
            texts = list(dict.fromkeys(text for text, own in held if own is category))
            if (rest := len(texts) - _MOST_SHOWN) > 0:
                texts[_MOST_SHOWN:] = [f"And {rest} more."]
            warnings.warn("\n".join(texts), category, stacklevel=_users_level())


def _users_level() -> int:
    """That of the nearest caller outside the package, above a context manager's own frames."""
    frame, level = sys._getframe(4), 4
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sktmle."):
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a library's warning that the user can do nothing about. Keep the block short."""
    with _DIVERSION.joined(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


class _ShowOrHold:
    """Stands in for ``warnings.showwarning``. Threads that hold nothing see no difference."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Any, category: type[Warning], *place: Any, **named: Any) -> None:
        if (held := _held.get()) is None:
            self.show(message, category, *place, **named)
        else:
            held.append((str(message), category))


class _Diversion:
    """Keeps ``_ShowOrHold`` in place until the last thread has left, and then restores all."""

    def __init__(self) -> None:
        self.lock, self.count = threading.Lock(), 0

    @contextmanager
    def joined(self, filters: Sequence[Any] | None = None) -> Iterator[None]:
        with self.lock:
            if not self.count:
                self.filters, self.threads, self.replaced = warnings.filters, set[int](), False
            self.count += 1
            self.threads.add(threading.get_ident())
            if not isinstance(warnings.showwarning, _ShowOrHold):
                warnings.showwarning = _ShowOrHold(warnings.showwarning)
            if filters is not None:
                own: list[Any] = [(a, b, _stand_in(*name), *rest) for a, b, name, *rest in filters]
                warnings.filters, self.replaced = own, True
                # This is the default anyway. Setting it makes Python forget what it has shown.
                warnings.simplefilter("default", append=True)
        try:
            yield
        finally:
            with self.lock:
                self.count -= 1
                if not self.count:
                    if isinstance(warnings.showwarning, _ShowOrHold):
                        warnings.showwarning = warnings.showwarning.show
                    if self.replaced or self._were_garbled():
                        warnings.filters = self.filters

    def _were_garbled(self) -> bool:
        """scikit-learn and pandas call ``catch_warnings``, so threads can leave their filters.

        If filters have only gone from the front, it is a block of the user's own that has ended.
        """
        now = list(warnings.filters)
        return len(self.threads) > 1 and (not now or now != list(self.filters[-len(now) :]))


_DIVERSION = _Diversion()
