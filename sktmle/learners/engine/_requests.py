"""Metadata requests for scikit-learn's routing, set on our own copy of a learner."""

import inspect
from typing import Any, Self

from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.ensemble import (
    AdaBoostClassifier,
    AdaBoostRegressor,
    BaggingClassifier,
    BaggingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import RANSACRegressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import BaseCrossValidator, TunedThresholdClassifierCV
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from sktmle._typing import Array, Learner, Table
from sktmle.exceptions import LearnerWarning, warn
from sktmle.learners.engine._parts import (
    is_ours,
    is_splitter,
    last_step,
    own_parameters,
    set_own,
    transformed,
)

WEIGHT, GROUPS = "sample_weight", "groups"
# These use the weights themselves, so their own learners need not take any.
_RESAMPLERS = (
    *(AdaBoostClassifier, AdaBoostRegressor, BaggingClassifier, BaggingRegressor),
    RANSACRegressor,
)


def routes(part: Any) -> bool:
    """Does it hand metadata on by scikit-learn's routing? Those that do define the method anew."""
    method = getattr(type(part), "get_metadata_routing", None)
    is_anew = method not in (None, BaseEstimator.get_metadata_routing)
    return is_anew and not is_ours(part) and not isinstance(part, _RESAMPLERS)


def keeps_groups(part: Any) -> bool:
    """Is it a splitter that keeps groups whole? One of the user's own may say so by name alone."""
    return is_splitter(part) and (
        "Group" in type(part).__name__
        or bool(get_routing_for_object(part).consumes("split", [GROUPS]))
    )


def requested(part: Any, names: set[str]) -> set[str]:
    if routes(part) or is_ours(part) or isinstance(part, _RESAMPLERS):
        return set()
    return set(get_routing_for_object(part).consumes("fit", names))


def set_requests(part: Any, wanted: dict[str, bool]) -> None:
    """Say what the part itself, its splitter and its scorers are to be sent."""
    for method in ("fit", "score"):
        setter = getattr(part, f"set_{method}_request", None)
        if setter is not None and not isinstance(part, FrozenEstimator):
            known = inspect.signature(setter).parameters
            # A request of False makes some estimators raise even when they are sent None. So
            # unwanted metadata is requested under another name, which no caller uses.
            setter(**{name: wanted[name] or f"no_{name}" for name in wanted if name in known})
    settings = own_parameters(part)
    cv: Any = settings.get("cv")
    if is_splitter(cv):
        if hasattr(cv, "set_split_request"):
            cv.set_split_request(groups=True)
        elif keeps_groups(cv):
            set_own(part, cv=_GroupSplitter(cv))
    is_weighted = wanted.get(WEIGHT, False)
    if isinstance(part, TunedThresholdClassifierCV):  # it takes its scorer apart
        part.scoring = get_scorer(part.scoring).set_score_request(sample_weight=is_weighted)
    elif "scoring" in settings and routes(part):
        set_own(part, scoring=_scorers(settings["scoring"], is_weighted))


class _GroupSplitter(BaseCrossValidator):
    """Asks for groups on behalf of a splitter that knows nothing of routing."""

    __metadata_request__split = {GROUPS: True}

    def __init__(self, splitter: Any) -> None:
        self.splitter = splitter

    def get_n_splits(self, X: Table = None, y: Any = None, groups: Any = None) -> int:
        return int(self.splitter.get_n_splits(X, y, groups))

    def split(self, X: Table, y: Any = None, groups: Any = None) -> Any:
        return self.splitter.split(X, y, groups)


class StandIn(BaseEstimator):
    """Passes for the model that it holds."""

    def __init__(self, estimator: Learner) -> None:
        self.estimator = estimator

    def set_params(self, **params: Any) -> Self:
        """A search's grid names the model's own parameters."""
        self.estimator.set_params(**params)
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("estimator", "fit_transform", "_metadata_request"):
            raise AttributeError(name)
        return getattr(self.estimator, name)

    def __sklearn_is_fitted__(self) -> bool:
        return "is_fitted_" in vars(self) or isinstance(self.estimator, FrozenEstimator)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.estimator)


def _scorers(scoring: Any, is_weighted: bool) -> Any:
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _Scorer(one, is_weighted) for name, one in scoring.items()}
    return _Scorer(scoring, is_weighted)


class _Scorer:
    """A ``scoring`` argument of any form, as a scorer that asks for the weights."""

    def __init__(self, scoring: Any, is_weighted: bool) -> None:
        self.scoring = None if scoring == "warn" else scoring  # LogisticRegressionCV's default
        self.is_weighted = is_weighted

    def __call__(self, model: Learner, X: Table, y: Array, **weights: Array) -> Any:
        scorer = get_scorer(self.scoring) or _own_score
        model = model.estimator if isinstance(model, StandIn) else model
        with config_context(enable_metadata_routing=False):
            try:
                return scorer(model, X, y, **weights)
            except TypeError as error:
                if WEIGHT not in str(error):
                    raise
            message = f"scoring={self.scoring!r} takes no sample_weight, so it was not weighted."
            warn(message, LearnerWarning)
            return scorer(model, X, y)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="scoring")
        request.score.add_request(param=WEIGHT, alias=self.is_weighted)
        return request


def _own_score(model: Learner, X: Table, y: Array, **weights: Array) -> Any:
    """The model's ``score``. That of a search takes no weights, so its winner is scored."""
    X, model = transformed(model, X), last_step(model)
    if not hasattr(model, "best_estimator_"):
        return model.score(X, y, **weights)
    scorers = _scorers(model.scoring, bool(weights))
    scorer = scorers[model.refit] if isinstance(scorers, dict) else scorers
    return scorer(model.best_estimator_, X, y, **weights)
