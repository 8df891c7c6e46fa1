"""How the package's objects are pickled.

An object is stored as its class's bare name, the format and its attributes, so that a class may
move to any module. Codes are stored in as few bytes as they need, and what can be computed again
is left out. A new field needs nothing if its default suits older objects. Any other change needs
a new format, and a step in ``_migrations``.
"""

import copyreg
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sktmle._typing import Array

FORMAT = 5  # docs/architecture.md lists the formats

State: TypeAlias = dict[str, Any]
CLASSES: dict[str, Any] = {}
# What opens an older format, given the name and the state that were stored.
_openers: list[Callable[[str, Any], Any]] = []
# The attributes that hold a small whole number for each row. The last two classes have gone.
_CODES = {
    "Design": ("treatment", "groups"),
    "Nuisances": ("folds",),
    "Sample": ("treatment", "groups"),
    "Provenance": ("treatment",),
}


def register(open_older: Callable[[str, Any], Any]) -> None:
    """Take over the pickling of the package's classes, once all are imported."""
    _openers[:] = [open_older]
    for name, module in list(sys.modules.items()):
        for cls in vars(module).values() if name.startswith("sktmle.") else ():
            if isinstance(cls, type) and cls.__module__ == name and not issubclass(cls, Exception):
                if CLASSES.setdefault(cls.__name__, cls) is not cls:
                    raise ImportError(f"Two classes of sktmle are named {cls.__name__}.")
                copyreg.pickle(cls, _reduce)


def _reduce(value: Any) -> tuple[Callable[..., Any], tuple[str, int, State | list[Any]]]:
    state = list(value) if isinstance(value, tuple) else _state(value)
    return restore, (type(value).__name__, FORMAT, state)


def _state(value: Any) -> State:
    cls, state = type(value), dict(value.__getstate__() or {})
    if state.get("_format", FORMAT) == FORMAT:  # an older fit keeps the numbers that it came with
        state = {
            k: v for k, v in state.items() if not isinstance(getattr(cls, k, 0), cached_property)
        }
    return _recoded(cls.__name__, state, lambda codes: np.min_scalar_type(codes.max(initial=0)))


def _recoded(name: str, state: State, dtype: Callable[[Array], Any]) -> State:
    held = [key for key in _CODES.get(name, ()) if state.get(key) is not None]
    return state | {key: state[key].astype(dtype(state[key]), copy=False) for key in held}


def restore(name: str, version: int, state: State | list[Any]) -> Any:
    """Every pickle from format 3 on calls this, so it can never move."""
    check_format(version)
    if isinstance(state, dict):
        state = _recoded(name, state, lambda _: int)
    return rebuilt(CLASSES[name], state) if version == FORMAT else _openers[0](name, state)


def rebuilt(cls: Any, state: State | list[Any]) -> Any:
    if isinstance(state, list):
        return cls(*state)
    value = cls.__new__(cls)
    if isinstance(value, pd.DataFrame):
        value.__setstate__(state)
    else:
        vars(value).update(state)
    return value


def check_format(version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"This object was stored in format {version}, by a newer release of sktmle. This "
            f"release reads formats 1 to {FORMAT}. Upgrade sktmle to open it."
        )
