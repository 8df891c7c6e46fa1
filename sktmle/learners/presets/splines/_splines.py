"""A sparse sum of smooth terms, steps and their interactions: the presets' main learner.

Terms are added in rounds, as in MARS. Each has its own penalty, as in a smoothing-spline ANOVA.
"""

from collections import Counter
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logit

from sktmle._typing import Array
from sktmle.learners.engine import PresetLearner, Residuals
from sktmle.learners.presets.splines._cuts import better_places, moved
from sktmle.learners.presets.splines._indices import Pursuit, best_index
from sktmle.learners.presets.splines._layout import Layout, Roles
from sktmle.learners.presets.splines._products import normal_equations
from sktmle.learners.presets.splines._ridge import BlockRidge, fit_block_ridge, leave_one_out
from sktmle.learners.presets.splines._term_search import TermSearch
from sktmle.learners.presets.splines._terms import Factor, Term, Terms, side_by_side
from sktmle.targeting import log_loss

_MAX_ADDED_WIDTH = 250  # columns beyond the linear ones, which bounds the time of each refit
# Indices are sought once single columns have had a round, and again after the next.
_INDEX_ROUNDS = 1, 2
# How far a line goes on beyond a column's range, in lengths of that range. An amount that is linear
# in a heavy-tailed column stays so, where log odds seldom do. A wild value must still be stopped.
_REACH_OF_MEAN, _REACH_OF_ODDS = 3.0, 0.5
_PLANE_VARIANCE = 3.0  # the first guess at what all the lines explain, in units of the noise
_OUTLIER = 2.5  # standard deviations of the noise
_N_PRODUCTS = 6  # of the strongest pairs, which the correcting trees get as columns


class _Model(NamedTuple):
    terms: Terms
    ridge: BlockRidge
    design: Array
    coefficients: dict[Term, Array]
    residuals: Array  # weighted
    gram: Array | None  # of a linear fit

    def variances(self) -> dict[Term, float]:
        """Those of the terms that have not shrunk to nothing. The intercept comes first."""
        found = zip(self.coefficients, self.ridge.variances, self.ridge.freedom, strict=True)
        return {term: variance for term, variance, free in found if free > 0.02 or not term}

    def gram_of(self, terms: list[Term]) -> Array | None:
        """The Gram matrix of some of the terms."""
        if self.gram is None:
            return None
        ends = np.cumsum([len(values) for values in self.coefficients.values()])
        spans = dict(zip(self.coefficients, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        used = np.concatenate([spans[term] for term in terms])
        return np.asarray(self.gram[np.ix_(used, used)])

    def by_importance(self) -> list[Term]:
        freedom = dict(zip(self.coefficients, self.ridge.freedom, strict=True))
        return sorted(self.variances(), key=lambda term: -freedom[term])


@dataclass(frozen=True)
class _Target:
    y: Array
    weight: Array
    binary: bool
    is_sparse: bool  # if not, all terms have one penalty

    def plane(self, terms: Terms, columns: list[int]) -> _Model:
        """A linear fit on these columns."""
        lines: list[Term] = [(), *((Factor(j, "line"),) for j in columns)]
        mean = (self.weight @ self.y + 0.5) / (self.weight.sum() + 1)
        prior = dict.fromkeys(lines, min(0.1, _PLANE_VARIANCE / len(lines)))
        return self.fit(terms, prior, {(): np.array([logit(mean) if self.binary else 0.0])})

    def loss(self, model: _Model) -> float:
        if self.binary:
            return log_loss(model.ridge.fitted, self.y, self.weight)
        return float(model.residuals @ model.ridge.residuals)

    def fit(
        self,
        terms: Terms,
        variances: dict[Term, float],
        start: dict[Term, Array],
        last: _Model | None = None,
    ) -> _Model:
        """Fit these terms, from their prior variances and whichever coefficients are known."""
        # The last model's terms go first, as their products with each other are known.
        kept = [term for term in variances if last and term in last.coefficients]
        variances = {term: variances[term] for term in [*kept, *variances]}
        blocks = {term: terms.block(term).columns for term in variances}
        design, widths = side_by_side([*blocks.values()]), [b.shape[1] for b in blocks.values()]
        index = np.repeat(np.arange(len(widths)), widths)
        index = index if self.is_sparse else np.minimum(index, 1)
        count = index.max() + 1
        prior = np.array([*variances.values()])[:count]
        lines = self.is_sparse & np.array([[f.kind for f in t] == ["line"] for t in blocks])[:count]
        guess = np.concatenate([start.get(t, np.zeros(b.shape[1])) for t, b in blocks.items()])
        equations = None
        if not self.binary:
            equations = normal_equations(design, self.y, self.weight, last and last.gram_of(kept))
        ridge = fit_block_ridge(
            design, index, self.y, self.weight, prior, guess, alike=lines, equations=equations
        )
        coefficients = np.split(ridge.coefficients, np.cumsum(widths)[:-1])
        by_term = dict(zip(blocks, coefficients, strict=True))
        gram = None if equations is None else equations[0]
        return _Model(terms, ridge, design, by_term, self.weight * ridge.residuals, gram)


@dataclass(eq=False, repr=False)
class SparseSplines(PresetLearner):
    """``rounds=0`` gives ridge regression, with its penalty set by marginal likelihood.

    ``term_penalty`` scales the log Bayes factor that a new term needs. ``log_tails`` takes
    heavy-tailed columns on a log-like scale. ``indices`` is the most weighted sums of columns that
    may become columns too. The last ``pooled`` columns indicate the levels of the treatment.
    """

    binary: bool = False
    _: KW_ONLY
    rounds: int = 6
    term_penalty: float = 1.0
    smooth: bool = True
    log_tails: bool = True
    indices: int = 0
    pooled: int = 0

    _plane_limits = -np.inf, np.inf

    def set_params(self, **params: Any) -> Self:
        """Searches over a preset's members may use the released names of these parameters."""
        super().set_params(**renamed_parameters(params))
        return self

    def _fit(self, X: Array, y: Array, weight: Array, groups: Array | None) -> Residuals:
        if not (self.smooth or self.rounds):  # a plain mean needs no columns
            X = X[:, :0]
        self._layout, terms, roles = Layout.fit(
            np.asfortranarray(X),
            y,
            search=self.rounds > 0,
            log_tails=self.log_tails,
            pooled=self.pooled,
            reach=_REACH_OF_ODDS if self.binary else _REACH_OF_MEAN,
        )
        target = _Target(y, weight, self.binary, self.rounds > 0)
        model = target.plane(terms, roles.lined if self.smooth else [])
        # An amount may act as it is. Curves of its log would take many rounds to say so.
        if self.smooth and roles.unlogged != roles.lined:
            rival = target.plane(terms, roles.unlogged)
            if target.loss(rival) < target.loss(model):
                model = target.plane(terms, list(dict.fromkeys(roles.lined + roles.unlogged)))
        self._plane, plane = model.coefficients, model.ridge.fitted
        if roles.searched:
            model = self._grown(model, target, roles)
        self._terms = {t: c for t, c in model.coefficients.items() if np.abs(c).max() > 1e-7}
        fitted = model.ridge.fitted
        self._bend_limits, self._limits = _widened(fitted - plane), _widened(fitted)
        if not self.binary:
            self._plane_limits = plane.min(), plane.max()
        return partial(leave_one_out, model.ridge, model.design, weight)

    def _grown(self, model: _Model, target: _Target, roles: Roles) -> _Model:
        width = min(len(target.y), _MAX_ADDED_WIDTH) + model.design.shape[1]
        treatment = range(self.n_features_in_ - self.pooled, self.n_features_in_)
        search, searched, settled, indices = None, None, False, list[int]()
        for count in range(self.rounds):
            while count in _INDEX_ROUNDS and len(indices) < self.indices:
                if (wider := self._with_index(model, target, roles.summed)) is None:
                    break
                model, search, indices = wider, None, [wider.terms.X.shape[1] - 1, *indices]
            if model.design.shape[1] >= width or model is searched:
                break
            search = search or TermSearch(
                model.terms, indices + roles.searched, treatment, self.term_penalty, self.smooth
            )
            terms, fit, design, tried, residuals, _ = model
            present, searched = model.by_importance(), model
            shortlist = search.propose(present, residuals, set(tried))
            new = search.choose(shortlist, design, fit, residuals)
            places = better_places(terms, {t: tried[t] for t in present}, fit, residuals)
            if new or (places and not settled):
                variances = {moved(t, places): v for t, v in (model.variances() | new).items()}
                start = {moved(t, places): values for t, values in tried.items()}
                model = target.fit(terms, variances, start, model)
            elif count or not self.indices:
                break
            settled = not new  # so that only one round in a row does nothing but move cuts
        return model

    def _with_index(self, model: _Model, target: _Target, sets: list[list[int]]) -> _Model | None:
        if len(sets[0]) < 2:
            return None
        # Among so many directions, one can always be found that passes through a few outliers.
        most = np.inf if self.binary else _OUTLIER * np.sqrt(model.ridge.noise)
        fit = model.design, model.ridge, target.weight * model.ridge.residuals.clip(-most, most)
        if (found := best_index([Pursuit(model.terms.lines(s), *fit) for s in sets])) is None:
            return None
        columns, index = sets[found[0]], found[1]
        used = np.flatnonzero(index.weights)
        terms, [j] = self._layout.add_sums(
            model.terms, [columns[k] for k in used], index.weights[used, None]
        )
        link = Factor(j, "curves"), Factor(j, "above", index.cut)
        added: dict[Term, float] = {(link[k],): v for k, v in index.variances.items()}
        return target.fit(terms, model.variances() | added, model.coefficients, model)

    def _score(self, X: Array) -> Array:
        return self._total(self._layout.terms(X))

    def _total(self, terms: Terms) -> Array:
        plane = terms.total(self._plane)
        if not self.rounds:
            return plane
        # Products of curves can explode where there were no rows, so the fit may stray from the
        # linear one, and from its own range, only a little further than it did in training.
        # Where the linear one leaves its range, a mean may follow it.
        bend = np.clip(terms.total(self._terms) - plane, *self._bend_limits)
        inside = np.clip(plane, *self._plane_limits)
        return np.asarray(np.clip(inside + bend, *self._limits) + (plane - inside))

    def features(self, X: Array) -> Array:
        """What trees are slow to find: sums, products of interacting columns, and last the fit."""
        terms, sizes = self._layout.terms(X), Counter[tuple[int, int]]()
        for term, values in self._terms.items():
            curved = [f.column for f in term if terms.bases[f.column].is_curved]
            sizes.update(dict.fromkeys(combinations(curved, 2), np.sum(values**2)))
        products = [terms.lines([*pair]).prod(axis=1) for pair, _ in sizes.most_common(_N_PRODUCTS)]
        sums = terms.X[:, X.shape[1] + len(self._layout.logged) :]
        fitted = self._centre + self._scale * self._total(terms)
        return np.column_stack([sums, *products, fitted]).astype(np.float32)


def _widened(values: Array) -> tuple[float, float]:
    margin = np.ptp(values) / 5
    return values.min() - margin, values.max() + margin


def renamed_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """With today's names for two parameters that released programs may set."""
    names = {"caution": "term_penalty", "tame": "log_tails"}
    return {names.get(name, name): value for name, value in parameters.items()}
