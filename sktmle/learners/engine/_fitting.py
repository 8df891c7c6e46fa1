"""How one learner, the user's or ours, is copied, fitted and asked for predictions."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression, LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils import Tags, check_random_state, get_tags

from sktmle._typing import Array, Learner, Seed, Table
from sktmle.exceptions import ignoring
from sktmle.inputs import column_names, is_frame, with_names
from sktmle.learners.engine._boosters import (
    AcceptedNames,
    library_of,
    prepare_booster,
    with_accepted_names,
)
from sktmle.learners.engine._parts import (
    children,
    is_ours,
    is_splitter,
    last_step,
    own_parameters,
    parts,
    set_own,
)
from sktmle.learners.engine._routing import Recipient, fit_with, unweighted_part


def draw_seed(random_state: Seed) -> int:
    """A seed for one fit. None takes fresh entropy and leaves NumPy's global state alone."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    return int(check_random_state(random_state).randint(2**31 - 1))


def spawn_seeds(seed: int, count: int) -> list[int]:
    return [int(value) for value in np.random.SeedSequence(seed).generate_state(count) >> 1]


def is_logistic(learner: Learner) -> bool:
    return isinstance(last_step(learner), LogisticRegression | LogisticRegressionCV)


def is_linear(learner: Learner) -> bool:
    return is_logistic(learner) or isinstance(last_step(learner), LinearRegression)


def parameters(learner: Learner) -> dict[str, Any]:
    return dict(learner.get_params(deep=True)) if hasattr(learner, "get_params") else {}


def configure(learner: Learner, name: str, value: Any, when: Callable[[Any], bool]) -> None:
    """Set the parameter of this name, at any depth, wherever its present value passes ``when``."""
    for part in parts(learner):
        if name in (settings := own_parameters(part)) and when(settings[name]):
            set_own(part, **{name: value})


def prepared(learner: Learner, seed: int, *, single_thread: bool = False) -> Learner:
    """An unfitted copy that is seeded and silent. Its frozen models are shared, and left alone."""
    learner = clone(learner, safe=False)
    for part in parts(learner):
        if is_splitter(part):
            seed_splitter(part, seed)
        elif library_of(part):
            prepare_booster(part, seed, single_thread)
        else:
            settings = own_parameters(part)
            changes = _seeds(part, settings, seed)
            if single_thread and settings.get("n_jobs") is not None:
                changes["n_jobs"] = 1
            if changes:
                set_own(part, **changes)
    return learner


def _seeds(part: Any, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """The parameters that must change for the part to draw nothing from NumPy's global state."""
    if settings.get("random_state", 0) is None:
        return {"random_state": seed}
    # From scikit-learn 1.9 on, it shuffles with a seed only if it is given a splitter.
    if isinstance(part, TargetEncoder) and isinstance(part.cv, int):
        is_unseeded = settings.get("random_state", "deprecated") == "deprecated"
        if is_unseeded and settings.get("shuffle", True):
            return {"cv": KFold(part.cv, shuffle=True, random_state=seed)}
    if callable(score := settings.get("score_func")):  # a selector by mutual information
        argument = inspect.signature(score).parameters.get("random_state")
        if argument is not None and argument.default is None:
            return {"score_func": partial(score, random_state=seed)}
    return {}


def seed_splitter(splitter: Any, seed: int) -> None:
    if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
        splitter.random_state = seed


def takes_weights(learner: Learner) -> bool:
    return unweighted_part(learner) is None


def check_takes_weights(learner: Learner, name: str) -> None:
    if (part := unweighted_part(learner)) is not None:
        raise ValueError(
            f"{name} ({type(part).__name__}) does not take sample_weight, which this fit needs. "
            "Use a learner that does."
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


def check_regressor(learner: Learner, name: str) -> None:
    predicts = hasattr(learner, "predict") or awaits_fit(learner)
    if not predicts or hasattr(learner, "predict_proba"):
        raise ValueError(f"{name} ({type(last_step(learner)).__name__}) must be a regressor.")


def fit_learner(
    learner: Learner, X: Table, y: Array, weight: Array | None = None, groups: Array | None = None
) -> Learner:
    """Fit the learner, which must be a copy of our own."""
    metadata = {}
    if weight is not None:
        check_takes_weights(learner, "The learner")
        metadata["sample_weight"] = weight
    # One cluster cannot be split whole, so a learner's inner folds then go by rows.
    if groups is not None and np.ptp(groups) > 0:
        metadata["groups"] = groups
    _rename_in_pipelines(learner, X)
    fit_with(learner, _readable(learner, X), y, metadata)
    return learner


def fit_transform(transformer: Learner, X: Table, y: Array | None = None, **metadata: Any) -> Table:
    """Not every transformer has the method: a frozen one does not."""
    if hasattr(transformer, "fit_transform"):
        return transformer.fit_transform(X, y, **metadata)
    return transformer.fit(X, y, **metadata).transform(X)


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


def _ask(model: Learner, method: str, X: Table) -> Any:
    X, final = _readable(model, X), last_step(model)
    if (names := column_names(X)) and "xgboost" in map(library_of, _users_parts(model)):
        numbered = [f"x{j}" for j in range(len(names))]
        if list(getattr(model, "feature_names_in_", [])) == numbered:  # as older releases did
            X = with_names(X, numbered)
    if library_of(final) == "lightgbm" and "Column_0" in getattr(final, "feature_names_in_", []):
        # LightGBM 4.6 names an array's columns itself, and then misses those names.
        with ignoring("X does not have valid feature names"):
            return getattr(model, method)(X)
    return getattr(model, method)(X)


def _readable(learner: Learner, X: Table) -> Table:
    """X under names that the learner's boosters accept."""
    return with_accepted_names(X, _boosters_that_see_x(learner)) if is_frame(X) else X


def _rename_in_pipelines(learner: Learner, X: Table) -> None:
    """Where steps may select columns by name, the renaming comes after them."""
    for pipeline in filter(_has_steps, _users_parts(learner)) if is_frame(X) else ():
        libraries = _boosters_that_see_x(pipeline[-1])
        if with_accepted_names(X, libraries) is not X:
            *head, final = pipeline.steps
            pipeline.steps = [*head, ("_names", AcceptedNames(libraries)), final]


def _boosters_that_see_x(learner: Learner) -> list[str]:
    """Their libraries, or none if some step may need the names as they are."""
    found = _users_parts(learner)
    return [] if any(map(_has_steps, found)) else sorted(set(map(library_of, found)))


def _has_steps(part: Any) -> bool:
    return isinstance(part, Pipeline) and len(part) > 1


def _users_parts(learner: Learner) -> list[Any]:
    """Its parts outside our own densities and stacks, which rename for their learners."""
    if is_ours(learner) and not isinstance(learner, Recipient):
        return []
    return [learner, *(part for child in children(learner) for part in _users_parts(child))]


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
