"""Fitting libraries of learners on folds: the engine of stacking and of cross-fitting alike."""

import pickle
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import TypeAlias

import numpy as np
from joblib import hash as joblib_hash
from sklearn.pipeline import Pipeline

from sktmle._typing import Array, Learner, Table
from sktmle.exceptions import LearnerError, LearnerWarning, held_warnings, warn
from sktmle.inputs import TableEncoder, Whole, take
from sktmle.learners.engine import (
    WHOLE,
    WHOLE_BESIDE_TREES,
    Runner,
    Split,
    fit_learner,
    fit_transform,
    last_step,
    prepared,
    sample_size,
    subset,
    with_treatment,
)
from sktmle.learners.stacking._kinds import Density
from sktmle.learners.stacking._levels import ClassLevelEffects, LevelEffects
from sktmle.learners.stacking._library import Fits, FittedLibrary, MemberResult, Model

# Of ``scaled_loss``. If both models gave up this much on one of five folds, and erred alike, an
# effect would be biased by about a quarter of its standard error.
_NEGLIGIBLE_LOSS = 0.055
_SCREENING = "Screening"
_JUDGED_ROWS = 50_000  # on which numbers are judged to be codes

# Fitted preprocessors with their output, by the identities of the table and of the preprocessor.
Preprocessed: TypeAlias = dict[tuple[int, str], tuple[Learner, Table]]


def fit_libraries(
    models: Sequence[Model],
    runner: Runner,
    cache: Preprocessed | None = None,
    whole: Whole | None = None,
) -> list[FittedLibrary]:
    """Fit every member of every model on each of its splits, as one flat list of tasks.

    Calls may share a ``cache`` for as long as their tables exist. If the models' rows are a
    sample, the presets learn what each column holds from the ``whole``.
    """
    for model in models:
        model.check()
    cache = {} if cache is None else cache
    models = [_preprocessed(model, cache, whole) for model in models]
    members = _screen(models, runner)
    first = _first_folds(models, members, runner)
    needed = {k: _needed(library).fits for k, library in first.items()}
    members = [list(needed.get(k, names)) for k, names in enumerate(members)]
    try:
        fitted = _fit_members(models, members, runner, "Fitting learners", needed)
    except LearnerError:  # all that were kept have failed, but a dropped member may yet serve
        if members == (everyone := [list(model.library.members) for model in models]):
            raise
        return _fit_members(models, everyone, runner, "Fitting learners")
    return [replace(library, first=first.get(k)) for k, library in enumerate(fitted)]


def _fit_members(
    models: Sequence[Model],
    members: Sequence[list[str]],
    runner: Runner,
    label: str,
    begun: Mapping[int, Fits] | None = None,
) -> list[FittedLibrary]:
    """``begun`` holds the fits on the first splits, by the model's position."""
    calls, done = [], [(begun or {}).get(k, {}) for k in range(len(models))]
    for model, names, known in zip(models, members, done, strict=True):
        light = replace(model, X=None, splits=())  # these travel apart, so models can share them
        splits = list(model.splits)
        for name in names:
            member = _with_level_effects(model.library.members[name], model)
            for split in splits[len(known.get(name, [])) :]:
                learner = prepared(member, model.seed, single_thread=runner.single_thread)
                calls.append((learner, light, model.X, split))
    # Libraries run from simple to slow. Starting at the end leaves short tasks to even out workers.
    results = reversed(runner.map(_fit_member, calls[::-1], label))
    return [
        _survivors(
            model,
            label,
            {m: list(islice(chain(known.get(m, []), results), len(model.splits))) for m in names},
        )
        for model, names, known in zip(models, members, done, strict=True)
    ]


def _with_level_effects(member: Learner, model: Model) -> Learner:
    """The member, after a step that learns from its training rows alone what each level means."""
    encoder = model.preprocessor
    if not isinstance(encoder, TableEncoder) or not (columns := encoder.code_columns()):
        return member
    levels: Learner = LevelEffects(columns, on_scores=isinstance(model.kind, Density))
    levels = ClassLevelEffects(levels) if model.n_classes > 2 else levels
    return Pipeline([("levels", levels), ("model", member)])


def _screen(models: Sequence[Model], runner: Runner) -> list[list[str]]:
    """Each model's members, less those that a trial on a subsample shows to be hopeless."""
    members, trials = [list(model.library.members) for model in models], {}
    for k, model in enumerate(models):
        if model.is_screened:
            trials[k] = model.trial()
    if trials:
        fitted = _fit_members(
            list(trials.values()), [members[k] for k in trials], runner, _SCREENING
        )
        for k, trial in zip(trials, fitted, strict=True):
            views = [trial, *(replace(trial, arm=arm) for arm in trial.model.own_arms())]
            wanted = {m for view in views for m, share in view.weights().items() if share > 0.05}
            risks = trial.model.kind.in_nats(trial.risks())
            members[k] = [
                m
                for m, near in zip(members[k], risks < np.nanmin(risks) + 0.15, strict=True)
                if near or m in wanted or _takes_all_rows(models[k].library.members[m])
            ]
    return members


def _first_folds(
    models: Sequence[Model], members: Sequence[list[str]], runner: Runner
) -> dict[int, FittedLibrary]:
    """The large models on their first splits alone, by position."""
    large = [k for k, model in enumerate(models) if model.is_screened and len(members[k]) > 1]
    firsts = [replace(models[k], splits=[models[k].splits[0]]) for k in large]
    fitted = _fit_members(firsts, [members[k] for k in large], runner, _SCREENING)
    return dict(zip(large, fitted, strict=True))


def _needed(library: FittedLibrary) -> FittedLibrary:
    """Without the members that add next to nothing to the held-out fit, from the slowest back."""
    arms = [None, *library.model.own_arms()]

    def losses(stack: FittedLibrary) -> Array:
        return np.array([replace(stack, arm=arm).scaled_loss() for arm in arms])

    best = losses(library)
    for name in list(library.fits)[:0:-1]:
        rest = replace(library, fits={m: fits for m, fits in library.fits.items() if m != name})
        if np.all(losses(rest) - best < _NEGLIGIBLE_LOSS):
            library = rest
    return library


def _takes_all_rows(member: Learner) -> bool:
    return getattr(last_step(member), "takes_all_rows", False)


def _preprocessed(model: Model, cache: Preprocessed, whole: Whole | None) -> Model:
    """Apply the library's preprocessor. It sees no outcome, so all folds and models share it."""
    template = model.library.preprocessor
    if template is None or model.preprocessor is not None:
        return model
    preprocessor = prepared(template, model.seed)
    counted = None if model.weight is None or model.weight.all() else np.flatnonzero(model.weight)
    if (key := (id(model.X), _identity(model, preprocessor, counted))) not in cache:
        table = model.X if counted is None else take(model.X, counted)
        if isinstance(preprocessor, TableEncoder):
            encoded = preprocessor.fit_sample(table, whole).transform(model.X)
        else:
            encoded = fit_transform(preprocessor, table)
            encoded = encoded if counted is None else preprocessor.transform(model.X)
        cache[key] = preprocessor, encoded
    if isinstance(encoder := cache[key][0], TableEncoder):
        encoder.warn_of_concerns()
        # This one choice looks at the target: a yes or no for a column is too little to overfit.
        rows = np.flatnonzero(model.usable if counted is None else model.usable * model.weight)
        rows = rows[:: 1 + len(rows) // _JUDGED_ROWS]
        has_clusters = model.groups is not None
        hidden = encoder.hidden_levels(model.X, cache[key][1], rows, model.y[rows], has_clusters)
        if hidden and (key := (key[0], f"{key[1]} {hidden}")) not in cache:
            whole = whole or (None if counted is None else (model.X, counted))
            fuller = encoder.with_levels(model.X, hidden, whole)
            cache[key] = fuller, fuller.transform(model.X)
    return replace(model, preprocessor=cache[key][0], X=cache[key][1])


def _identity(model: Model, preprocessor: Learner, rows: Array | None) -> str:
    """The same for preprocessors that would be fitted alike."""
    try:
        return str(joblib_hash((preprocessor, rows)))
    except (pickle.PicklingError, AttributeError, TypeError):  # it holds a lambda, say
        return str(joblib_hash((id(model.library.preprocessor), model.seed, rows)))


def _fit_member(learner: Learner, model: Model, X: Table, split: Split) -> MemberResult:
    with held_warnings() as held:
        try:
            fit = _fit_and_predict(learner, replace(model, X=X), *split)
        except Warning as error:  # by the user's filters, which must not change who is stacked
            error.add_note(f"It came from {type(last_step(learner)).__name__}, in {model.name}.")
            raise
        except Exception as error:
            return MemberResult(
                failure=f"{type(error).__name__}: {error}", error=_if_portable(error)
            )
    texts = [f"{category.__name__}: {text.strip()}".splitlines()[0] for text, category in held]
    return replace(fit, warnings=_distinct(texts))


def _if_portable(error: Exception) -> Exception | None:
    """An exception that cannot be unpickled would break the whole pool of workers."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return None
    return error


def _distinct(texts: Sequence[str]) -> list[str]:
    """One of each message, where those that differ only in their numbers count as one."""
    first: dict[str, str] = {}
    for text in texts:
        first.setdefault(re.sub(r"(?<![\w'])-?\d[\d.]*(e[-+]?\d+)?", "", text), text)
    return list(first.values())


def _fit_and_predict(learner: Learner, model: Model, train: Array, test: Array) -> MemberResult:
    kind, train = model.kind, train[model.usable[train]]
    if not len(train):
        raise ValueError("the fold has no training rows")
    weight = subset(model.weight, train)
    if model.screens and not _takes_all_rows(learner):
        has_trees = any(map(_takes_all_rows, model.library.members.values()))
        size = sample_size(len(train), WHOLE_BESIDE_TREES if has_trees else WHOLE)
        train, weight = model.thinned(train, size)
    fitted = fit_learner(
        kind.adapt(learner, model.y[train]),
        with_treatment(take(model.X, train), model.arms[train], model.pooled),
        model.y[train],
        weight,
        subset(model.groups, train),
    )
    if not len(test):
        return MemberResult(fitted)
    held_out, usable = take(model.X, test), model.usable[test]
    y = np.where(usable, model.y[test], model.y[train[0]])  # any valid value, for rows not scored
    tables = (with_treatment(held_out, level, model.pooled) for level in range(model.pooled + 1))
    predictions = [kind.predict(fitted, table) for table in tables]
    kept = [kind.keep(prediction) for prediction in predictions]
    by_value = np.array([kind.row_scores(prediction, y) for prediction in predictions])
    row_scores = by_value[model.arms[test], np.arange(len(test))]
    if not np.isfinite(row_scores[usable]).all():
        raise ValueError("it predicted NaN or infinity")
    return MemberResult(fitted, kept, row_scores[usable])


def _survivors(model: Model, label: str, fits: Fits) -> FittedLibrary:
    failures: dict[str, tuple[str, Exception | None]] = {}
    for member, by_fold in fits.items():
        for fold, fit in enumerate(by_fold, start=1):
            if fit.failure and member not in failures:
                where = f"{member!r} failed in " + (
                    _SCREENING.lower() if label == _SCREENING else f"fold {fold} of {len(by_fold)}"
                )
                failures[member] = f"{where} ({fit.failure})", fit.error
    causes = "; ".join(text for text, _ in failures.values())
    if len(failures) == len(fits):
        first_error = next(iter(failures.values()))[1]
        raise LearnerError(f"{model.name} could not be fitted: {causes}") from first_error
    if failures:
        warn(f"Dropped from {model.name}: {causes}.", LearnerWarning)
    kept = {member: by_fold for member, by_fold in fits.items() if member not in failures}
    for member, by_fold in kept.items():
        for text in _distinct([text for fit in by_fold for text in fit.warnings]):
            warn(f"{model.name}: {member!r} gave {text}", LearnerWarning)
    return FittedLibrary(model, kept)
