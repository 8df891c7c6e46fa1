"""What LightGBM, XGBoost and CatBoost call their settings, and the column names they refuse."""

import re
from collections.abc import Iterable
from typing import Any, Self

from sklearn.base import BaseEstimator

from sktmle._typing import Learner, Table
from sktmle.inputs import column_names, with_names
from sktmle.learners.engine._parts import own_parameters

# Each library's names for a setting, from its manual. We set the first, unless another is in use.
_NAMES = {
    "lightgbm": {
        "seed": ("random_state", "seed", "random_seed"),
        "threads": ("n_jobs", "num_threads", "num_thread", "nthread", "nthreads"),
        "verbosity": ("verbose", "verbosity"),
        "objective": ("objective", "objective_type", "app", "application", "loss"),
    },
    "xgboost": {
        "seed": ("random_state", "seed"),
        "threads": ("n_jobs", "nthread"),
        "objective": ("objective",),
    },
    "catboost": {
        "seed": ("random_state", "random_seed"),
        "threads": ("thread_count",),
        "verbosity": ("verbose", "silent", "logging_level", "verbose_eval"),
        "files": ("allow_writing_files", "train_dir", "save_snapshot"),
        "objective": ("loss_function", "objective"),
    },
}
_QUIET: dict[str, dict[str, Any]] = {
    "lightgbm": {"verbosity": -1},
    "catboost": {"verbosity": False, "files": False},
}
_REFUSED = {"lightgbm": r'[,:"\[\]{}\x00-\x1f]|^$', "xgboost": r"[\[\]<]"}


def library_of(learner: Learner) -> str:
    """The boosting library that the learner's class comes from, if any."""
    packages = {cls.__module__.split(".")[0] for cls in type(learner).__mro__}
    return next((name for name in _NAMES if name in packages), "")


def prepare_booster(booster: Learner, seed: int, single_thread: bool) -> None:
    """Seed and silence it, where the user has not chosen otherwise under any name."""
    library = library_of(booster)
    for setting, value in {"seed": seed, **_QUIET.get(library, {})}.items():
        if not _names_in_use(booster, setting):
            _overrule(booster, setting, value)
    if single_thread:
        _overrule(booster, "threads", 1)


def aim_at_quantile(booster: Learner, level: float) -> None:
    library = library_of(booster)
    if library == "lightgbm":
        _overrule(booster, "objective", "quantile", alpha=level)
    elif library == "xgboost":
        _overrule(booster, "objective", "reg:quantileerror", quantile_alpha=level)
    else:
        _overrule(booster, "objective", f"Quantile:alpha={level}")


def _names_in_use(booster: Learner, setting: str) -> list[str]:
    given = own_parameters(booster)
    return [name for name in _NAMES[library_of(booster)][setting] if given.get(name) is not None]


def _overrule(booster: Learner, setting: str, value: Any, **others: Any) -> None:
    names = _names_in_use(booster, setting) or _NAMES[library_of(booster)][setting][:1]
    booster.set_params(**dict.fromkeys(names, value), **others)


def with_accepted_names(X: Table, libraries: Iterable[str]) -> Table:
    """X, with a number for each name that these libraries refuse. The other names stay."""
    patterns = [_REFUSED[library] for library in libraries if library in _REFUSED]
    if not patterns or (names := column_names(X)) is None:
        return X
    texts = [str(name) for name in names]
    keys = [text.replace(" ", "_") for text in texts]  # as LightGBM reads them
    refused, accepted, seen = re.compile("|".join(patterns)), list(texts), set()
    for position, key in enumerate(keys):
        if refused.search(key) or key in seen:
            accepted[position] = f"x{position}"
            while accepted[position] in keys:
                accepted[position] += "_"
        seen.add(key)
    return X if accepted == texts else with_names(X, accepted)


class AcceptedNames(BaseEstimator):
    """The same, as the step of a Pipeline that comes just before a booster."""

    def __init__(self, libraries: list[str]) -> None:
        self.libraries = libraries

    def fit(self, X: Table, y: Any = None) -> Self:
        self.n_features_in_ = X.shape[1]
        return self

    def transform(self, X: Table) -> Table:
        return with_accepted_names(X, self.libraries)
