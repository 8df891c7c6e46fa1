"""How one learner, the user's or ours, is copied, fitted and asked for predictions."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression, LogisticRegression, LogisticRegressionCV
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, check_random_state, get_tags

from sktmle._typing import Array, Learner, Seed, Table
from sktmle.inputs._table import column_names, with_names

_BOOSTERS = ("lightgbm", "xgboost")


def draw_seed(random_state: Seed) -> int:
    """A seed for one fit. None takes fresh entropy and leaves NumPy's global state alone."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    return int(check_random_state(random_state).randint(2**31 - 1))


def spawn_seeds(seed: int, count: int) -> list[int]:
    return [int(value) for value in np.random.SeedSequence(seed).generate_state(count) >> 1]


def last_step(learner: Learner) -> Learner:
    return last_step(learner[-1]) if isinstance(learner, Pipeline) else learner


def is_logistic(learner: Learner) -> bool:
    return isinstance(last_step(learner), LogisticRegression | LogisticRegressionCV)


def is_linear(learner: Learner) -> bool:
    return is_logistic(learner) or isinstance(last_step(learner), LinearRegression)


def parameters(learner: Learner) -> dict[str, Any]:
    return dict(learner.get_params(deep=True)) if hasattr(learner, "get_params") else {}


def configure(learner: Learner, name: str, value: Any, when: Callable[[Any], bool]) -> None:
    """Set the parameter of this name, at any depth, wherever its present value passes ``when``."""
    found = parameters(learner).items()
    if updates := {k: value for k, old in found if k.split("__")[-1] == name and when(old)}:
        learner.set_params(**updates)


def prepared(learner: Learner, seed: int, *, single_thread: bool = False) -> Learner:
    """An unfitted copy that is seeded and silent."""
    learner = clone(learner, safe=False)
    configure(learner, "random_state", seed, lambda old: old is None)
    for part in (learner, *parameters(learner).values()):
        if library_of(part) == "lightgbm" and not {"verbose", "verbosity"} & set(parameters(part)):
            part.set_params(verbose=-1)
        if hasattr(part, "get_n_splits"):
            seed_splitter(part, seed)
        if single_thread and library_of(part) in _BOOSTERS:
            part.set_params(n_jobs=1)
    if single_thread:
        configure(learner, "n_jobs", 1, lambda old: old is not None)
    return learner


def seed_splitter(splitter: Any, seed: int) -> None:
    if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
        splitter.random_state = seed


def weight_keyword(learner: Learner) -> str | None:
    """The keyword by which the learner takes sample weights, if it does."""
    if isinstance(learner, Pipeline):
        inner = weight_keyword(learner[-1])
        return inner and f"{learner.steps[-1][0]}__{inner}"
    arguments = inspect.signature(learner.fit).parameters
    wrapped = [getattr(learner, a, None) for a in ("estimator", "regressor", "classifier")]
    forwards = any(a.kind is a.VAR_KEYWORD for a in arguments.values())
    if forwards and isinstance(getattr(learner, "estimators", None), list):
        wrapped += [member for _, member in learner.estimators]
    inners = [weight_keyword(inner) for inner in wrapped if hasattr(inner, "fit")]
    if "sample_weight" in arguments:
        return "sample_weight" if all(inners) else None
    return inners[0] if forwards and len(set(inners)) == 1 else None


def check_takes_weights(learner: Learner, name: str) -> None:
    if weight_keyword(learner) is None:
        raise ValueError(
            f"{name} ({type(last_step(learner)).__name__}) does not take sample_weight, which "
            "this fit needs. Use a learner that does."
        )


def awaits_fit(learner: Learner) -> bool:
    """scikit-learn's stacking shows the methods of its default last stage only once fitted."""
    return getattr(last_step(learner), "final_estimator", 0) is None


def check_gives_probabilities(learner: Learner, name: str) -> None:
    if not hasattr(learner, "predict_proba") and not (
        awaits_fit(learner) and is_classifier(learner)
    ):
        raise ValueError(
            f"{name} ({type(last_step(learner)).__name__}) has no predict_proba, and "
            "probabilities are needed. Use a classifier that has it, or wrap this one in "
            "CalibratedClassifierCV."
        )


def fit_learner(
    learner: Learner, X: Table, y: Array, weight: Array | None = None, groups: Array | None = None
) -> Learner:
    keywords = {}
    if weight is not None:
        check_takes_weights(learner, "The learner")
        keywords[str(weight_keyword(learner))] = weight
    # One cluster cannot be split whole, so a learner's inner folds then go by rows.
    if groups is not None and np.ptp(groups) > 0 and _takes_groups(last_step(learner)):
        keywords[_path_to_last_step(learner) + "groups"] = groups
    with config_context(enable_metadata_routing=False):
        learner.fit(_readable(learner, X), y, **keywords)
    return learner


def predict_values(model: Learner, X: Table) -> Array:
    return np.asarray(_ask(model, "predict", X), dtype=float).reshape(X.shape[0])


def predict_probabilities(model: Learner, X: Table, n_classes: int = 2) -> Array:
    """Rows by classes, with zeros for the classes that the training rows lacked."""
    predicted = np.asarray(_ask(model, "predict_proba", X), dtype=float)
    probabilities = np.zeros((X.shape[0], n_classes))
    probabilities[:, np.asarray(getattr(model, "classes_", range(n_classes)), int)] = predicted
    return probabilities


def subset(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]


def transformed(model: Learner, X: Table) -> Table:
    """X as it reaches the last step of a fitted learner."""
    if not isinstance(model, Pipeline):
        return X
    for _, step in model.steps[:-1]:
        X = X if step in (None, "passthrough") else step.transform(X)
    return transformed(model[-1], X)


def _ask(model: Learner, method: str, X: Table) -> Any:
    with warnings.catch_warnings():
        # LightGBM 4.6 names an array's columns itself, and then misses those names.
        if library_of(last_step(model)) == "lightgbm":
            warnings.filterwarnings("ignore", "X does not have valid feature names")
        return getattr(model, method)(_readable(model, X))


def _takes_groups(learner: Learner) -> bool:
    """Ours do, and so does a search whose splitter keeps groups whole."""
    splitter = type(getattr(learner, "cv", None)).__name__
    return "groups" in inspect.signature(learner.fit).parameters or "Group" in splitter


def _path_to_last_step(learner: Learner) -> str:
    if isinstance(learner, Pipeline):
        return f"{learner.steps[-1][0]}__{_path_to_last_step(learner[-1])}"
    return ""


def library_of(learner: Learner) -> str:
    """The boosting library that the learner's class comes from, if any."""
    packages = {cls.__module__.split(".")[0] for cls in type(learner).__mro__}
    return next((name for name in _BOOSTERS if name in packages), "")


def _readable(learner: Learner, X: Table) -> Table:
    """LightGBM and XGBoost refuse column names with punctuation, so number those columns."""
    names = column_names(X) or []
    texts = [str(name).replace(" ", "_") for name in names]
    if len(set(texts)) == len(texts) and not set("".join(texts)) & set(',:"[]{}<'):
        return X
    parts = [learner, *parameters(learner).values()]
    selects = any(isinstance(part, Pipeline) and len(part) > 1 for part in parts)
    is_ours = type(learner).__module__.startswith("sktmle.")  # ours rename for their own learners
    if is_ours or selects or not any(map(library_of, parts)):
        return X
    return with_names(X, [f"x{j}" for j in range(len(names))])


def inherit_input_tags(
    tags: Tags, learners: list[Learner], rule: Callable[[Iterable[bool]], bool] = all
) -> Tags:
    """A meta-estimator takes the input that its learners take, and validates if they do."""
    theirs = [get_tags(learner) for learner in learners if hasattr(learner, "__sklearn_tags__")]
    tags.input_tags.allow_nan = rule(own.input_tags.allow_nan for own in theirs)
    tags.input_tags.sparse = rule(own.input_tags.sparse for own in theirs)
    tags.no_validation = bool(theirs) and rule(own.no_validation for own in theirs)
    tags.target_tags.required = True
    return tags
