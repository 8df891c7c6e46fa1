"""The density of a policy's doses over that of today's, given X: the weights of a dose.

A classifier that tells each row from its copy at the new dose has that ratio for its odds (Díaz,
Williams, Hoffman and Schenck 2023). A conditional density gives it directly.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logit, ndtri
from scipy.stats import rankdata

from sktmle._typing import Array, Learner, Prediction
from sktmle.inputs import Design, DoseDesign, Policy, Propensity, Redrawn, append_columns, take
from sktmle.learners import SuperLearnerRegressor
from sktmle.learners.densities import (
    BinnedHazardDensity,
    Distribution,
    find_point_masses,
    is_density,
)
from sktmle.learners.engine import Runner, parts
from sktmle.learners.stacking import Classification, Density, Kind, Regression
from sktmle.nuisance._cross_fit import FittedModel, HeldOut, cross_fit, make_model
from sktmle.nuisance._learners import adds, is_preset
from sktmle.targeting import fit_logistic

_LARGEST = 1e6  # ratio, which stands for a dose that no like row has
_SCORE_KNOTS = 20  # between which the normal scores of doses are straight, so that they are smooth
_MOST_CHECKED_COLUMNS = 2000  # beyond which a table is left to the user's own learners
# Half the window over which a density is measured, in the dose's standard deviations given X. A
# histogram's ratio is 1 except at the edges of its bins, and so needs a wide one.
_WINDOW, _WIDE_WINDOW = 0.01, 0.3
_RARER = 10  # times, by which a heap's new dose must be rarer than itself to count as off the heaps
_OFF_HEAPS = 0.05  # of the rows, beyond which a classifier would learn the heaps and nothing else


def share_off_heaps(design: DoseDesign, policy: Policy) -> float:
    """That of the rows which the policy moves from a common dose to one that hardly any has."""
    values, counts = np.unique(design.dose, return_counts=True)

    def count(dose: Array) -> Array:
        places = np.minimum(values.searchsorted(dose), len(values) - 1)
        return np.asarray(counts[places] * (values[places] == dose))

    heaps, new = find_point_masses(design.dose, design.sample_weight), policy.doses(design)
    is_off = np.isin(design.dose, heaps) & (_RARER * count(new) < count(design.dose))
    if len(heaps) > 2:  # past the last of a row of heaps, it is only their tail that is thin
        is_off &= (count(new) == 0) | ((new > heaps.min()) & (new < heaps.max()))
    share = float(np.average(is_off, weights=design.weight))
    return share if share > _OFF_HEAPS and not isinstance(policy, Redrawn) else 0.0


@dataclass(frozen=True)
class RatioModel:
    """The fitted models behind the ratios of all policies."""

    scores: tuple[Array, Array]  # some doses, and their normal scores
    centre: FittedModel | None  # of the score given X
    classifiers: tuple[FittedModel | None, ...] = ()  # for each policy but the first
    density: FittedModel | None = None
    window: float = 0.0
    is_preset: bool = False  # its classifiers then see each dose's distance from the centre too

    @classmethod
    def fit(cls, design: DoseDesign, learner: Learner, runner: Runner) -> tuple[Self, DoseDesign]:
        """The models, and the design with its held-out ratios."""

        def fitted(own: Design, name: str, model: Learner, kind: Kind, y: Array) -> HeldOut:
            n_added = own.X.shape[1] - design.X.shape[1]
            usable = np.ones(len(own), dtype=bool)
            made = make_model(own, name, model, kind, y, usable=usable, n_added=n_added)
            return cross_fit([[made]], runner)[0][0][0]

        found = cls(_normal_scores(design), None, is_preset=is_preset(learner))
        score, centre = found.score(design.dose), np.zeros(len(design))
        if design.has_covariates and (found.is_preset or design.X.shape[1] < _MOST_CHECKED_COLUMNS):
            # Whatever the user's learner, a flexible one must look for a rule that sets the dose.
            name = learner._preset if found.is_preset and learner._preset != "linear" else "fast"
            held = fitted(design, "dose_learner", SuperLearnerRegressor(name), Regression(), score)
            found, centre = replace(found, centre=held.model), held.values
        left = np.cov(score - centre, aweights=design.weight) / np.cov(
            score, aweights=design.weight
        )
        policies, errors = design.policies[1:], np.zeros((len(design.policies) - 1, len(design)))
        if is_density(learner):
            kind = Density.of(design.dose, len(design))
            held = fitted(design, "dose_learner", learner, kind, design.dose)
            window = _window(learner, design) * np.sqrt(min(left, 1))
            found = replace(found, density=held.model, window=window, is_preset=False)
            ratios = [found._of_density(held.values, design, policy) for policy in policies]
        else:
            ratios, models = [], []
            for k, policy in enumerate(policies):
                pair = found._paired(design, policy, centre)
                odds, model = np.zeros(len(pair)), None
                if not (found.is_preset and share_off_heaps(design, policy)):
                    model, chances, spread, _ = fitted(
                        pair, "dose_learner", learner, Classification(), pair.treatment
                    )
                    odds, noise = _log_odds(chances), np.maximum(chances.prod(axis=1), 0.01)
                    if isinstance(spread, np.ndarray) and spread.ndim:
                        errors[k] = (spread[:, 1] / noise)[len(design) :]
                if found.is_preset and adds(learner, "calibration"):
                    odds = found._calibrated(odds, design, np.tile(centre, 2), policy)
                ratios.append(np.exp(np.minimum(odds, np.log(_LARGEST))).reshape(2, -1))
                models.append(model)
            found = replace(found, classifiers=tuple(models))
        error, explained = errors if errors.any() else None, float(1 - left)
        propensity = Propensity(np.vstack(ratios).T, error=error, explained=explained)
        return found, replace(design, propensity=propensity)

    def score(self, dose: Array) -> Array:
        """Past the outer knots, it goes on in a straight line."""
        knots, scores = self.scores
        slopes = np.diff(scores) / np.diff(knots)
        beyond = slopes[0] * np.minimum(dose - knots[0], 0)
        beyond += slopes[-1] * np.maximum(dose - knots[-1], 0)
        return np.asarray(np.clip(np.interp(dose, knots, scores) + beyond, -4, 4))

    def log_likelihood(self, design: DoseDesign) -> float:
        """That of telling these rows from their copies, by which any two models can be compared."""
        centre = np.zeros(len(design)) if self.centre is None else self.centre._predict(design.X)
        law, total = None if self.density is None else self.density._predict(design.X), 0.0
        for k, policy in enumerate(design.policies[1:]):
            odds: Prediction = np.zeros((2, len(design)))
            if law is not None:
                odds = np.log(np.maximum(self._of_density(law, design, policy), 1 / _LARGEST))
            elif (model := self.classifiers[k]) is not None:
                odds = _log_odds(model._predict(self._paired(design, policy, centre).X))
            losses = np.logaddexp(0, odds.reshape(2, -1) * [[1], [-1]]).mean(axis=0)
            total -= np.average(losses, weights=design.weight)
        return float(total / (len(design.policies) - 1))

    def _paired(self, design: DoseDesign, policy: Policy, centre: Array) -> Design:
        """Each row and then its copy, in one fold and one group."""
        pair, doses = with_copies(design), np.r_[design.dose, policy.doses(design)]
        columns = {design.name: doses}
        if self.is_preset:
            scores = self.score(doses)
            columns = {design.name: scores, "dose_residual": scores - np.tile(centre, 2)}
        X = append_columns(take(design.X, np.tile(np.arange(len(design)), 2)), columns)
        splits = [tuple(np.r_[rows, rows + len(design)] for rows in s) for s in design.splits or ()]
        return replace(pair, X=X, splits=splits or None)

    def _calibrated(self, odds: Array, design: DoseDesign, centre: Array, policy: Policy) -> Array:
        """A logistic regression on the log odds, and on a few smooth terms in the dose.

        A small shift leaves so faint a signal that a penalty would take it for noise, and the
        interval would then miss the outcome's own. These terms have no penalty.
        """
        pair, doses = with_copies(design), np.r_[design.dose, policy.doses(design)]
        score = self.score(doses)
        residual = (score - centre) / ((score - centre).std() or 1.0)
        count = int(np.clip(len(design) ** (1 / 3) / 4, 1, 5))
        bends, stays = _hinges(score, count), ~policy.moves(doses)
        terms = [odds, stays, *bends, *bends * centre, *_hinges(residual, count)[2:]]
        if isinstance(policy, Redrawn):
            # The chance of a heap at either end, such as zero, follows a model of its own.
            heaps = np.intersect1d(find_point_masses(design.dose, None), design.ranges)
            terms += [residual.clip(-4, 4) ** 2, centre**2]
            terms += [(doses == heap) * centre**power for heap in heaps for power in range(3)]
        matrix = np.column_stack(
            [np.ones(len(odds)), *(t - t.mean() for t in terms if np.ptp(1 * t))]
        )
        # Where no dose can arrive, the ratio is known: 1 if doses stay there, and 0 if they leave.
        source = policy.source(doses)
        is_open = policy.moves(source) & design.is_in_range(source, _margins(design))
        slopes = fit_logistic(matrix[is_open], pair.treatment[is_open], pair.weight[is_open])
        return np.where(is_open, matrix @ slopes, np.where(stays, 0, -np.inf))

    def _of_density(self, law: Distribution, design: DoseDesign, policy: Policy) -> Array:
        """The ratio of the chances of a window about each dose, which serves point masses too."""
        window, ordered = self.window, np.sort(design.dose)
        if isinstance(policy, Redrawn):
            window = max(window, _WIDE_WINDOW * design.dose.std() * len(design) ** -0.2)
        lowest, highest = policy.source(np.array(policy.limits)) + np.array([-1e-6, 1e-6]) * window

        def of_movers(ends: Array) -> Array:
            return np.diff([law.cdf(end) for end in ends.clip(lowest, highest)], axis=0)[0]

        def ratio(dose: Array) -> Array:
            ends = dose + np.array([[-window], [window]])
            today = law.cdf(ends[1]) - law.cdf(ends[0])
            new = today - of_movers(ends) + of_movers(policy.source(ends))
            if isinstance(policy, Redrawn):
                new = np.diff(ordered.searchsorted(ends, "right"), axis=0)[0] / len(ordered)
            return np.asarray(np.clip(new / np.maximum(today, 1e-300), 0, _LARGEST))

        return np.array([ratio(design.dose), ratio(policy.doses(design))])


def with_copies(design: Design) -> Design:
    """The design of each row and then its copy, where the level says which is which."""
    groups = np.arange(len(design)) if design.groups is None else design.groups
    return Design(
        X=None,
        treatment=np.repeat([0, 1], len(design)),
        levels=replace(design.levels, labels=(0, 1), treated=1),
        arms=(0,),
        sample_weight=None if design.sample_weight is None else np.tile(design.sample_weight, 2),
        groups=np.tile(groups, 2),
        seed=design.seed,
    )


def _normal_scores(design: DoseDesign) -> tuple[Array, Array]:
    dose = design.dose[design.weighted_rows]
    levels = np.linspace(0.02, 0.98, int(np.clip(len(dose) // 100, 4, _SCORE_KNOTS)))
    knots = np.unique(np.quantile(dose, levels, method="lower"))
    knots = knots if len(knots) > 1 else np.unique(dose)[[0, -1]]
    values, first = np.unique(dose, return_index=True)
    ranks = rankdata(dose)[first[values.searchsorted(knots)]]
    return knots, ndtri(ranks / (len(dose) + 1))


def _margins(design: DoseDesign) -> Array:
    """Doses go on past each end of the sample's ranges, about as far as its third row lies in."""
    ordered = np.sort(design.dose)
    runs = (ordered[(low <= ordered) & (ordered <= high)] for low, high in design.ranges)
    margins = [run[[0, -1]] - run[np.clip([2, len(run) - 3], 0, len(run) - 1)] for run in runs]
    return np.asarray(margins + np.ptp(ordered) * np.array([-1e-9, 1e-9]))


def _hinges(values: Array, count: int) -> Array:
    """A constant, a line, and so many bends in it."""
    knots = np.unique(np.quantile(values, np.arange(1, count + 1) / (count + 1)))
    return np.array([np.ones(len(values)), values, *np.maximum(values - knots[:, None], 0)])


def _log_odds(chances: Array) -> Array:
    return np.asarray(logit(np.clip(chances[:, 1], 1 / _LARGEST, 1 - 1 / _LARGEST)))


def _window(learner: Learner, design: DoseDesign) -> float:
    has_bins = is_preset(learner) or any(isinstance(p, BinnedHazardDensity) for p in parts(learner))
    spread = np.subtract(*np.quantile(design.dose, [0.84, 0.16])) / 2 or design.dose.std()
    return float((_WIDE_WINDOW if has_bins else _WINDOW) * spread)
