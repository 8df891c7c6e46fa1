"""Designs with a dose or an instrument: fixed ones, and random ones for the stress search."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit, ndtr

import sktmle
from benchmarks.worlds import changed_fields

QUARTILES = [0.25, 0.5, 0.75]


def _design_options(setting, rng):
    options = {"sample_weight": rng.gamma(3, size=setting.n)} if setting.has_weights else {}
    if setting.cluster_size > 1:
        options["groups"] = np.arange(setting.n) // setting.cluster_size
    return options


def _noise(setting, n, rng):
    shared = np.repeat(rng.normal(size=n), setting.cluster_size)[:n]
    return 0.6 * shared + 0.8 * rng.normal(size=n)


def _bend(X):
    return np.abs(X[:, 2]) - 0.8 + 0.5 * X[:, 0] * X[:, 3]


@dataclass(frozen=True)
class Dosing:
    """Doses lie about 5, and Y rises with them ever more slowly."""

    n: int = 1000
    dose: str = "normal"  # or "skewed", "heaped" on whole numbers, or "zeros" for a third of rows
    confounding: float = 0.6  # against noise of 1
    is_curved: bool = True  # a bend and a product, in both models
    shift: float | None = 0.5
    scale: float | None = None
    cap: float | None = None
    outcome: str = "normal"  # or "skewed", or "binary"
    cluster_size: int = 1
    has_weights: bool = False
    target: str = "mean"  # or "quantile", or "band"

    fitted = True
    __str__ = changed_fields

    @classmethod
    def draw(cls, number):
        rng = np.random.default_rng([number, 4])

        def pick(*options):
            return options[rng.integers(len(options))]

        dose, target = pick("normal", "skewed", "heaped", "zeros"), pick("mean", "quantile", "band")
        shift = pick(1.0, 1.0, 0.3) if dose == "heaped" else pick(0.05, 0.5, 1.5, None)
        shift = None if dose == "zeros" else shift
        return cls(
            n=int(np.exp(rng.uniform(np.log(200), np.log(3000)))),
            dose=dose,
            confounding=pick(0.0, 0.5, 1.0),
            is_curved=False,
            shift=shift,
            scale=None if shift else pick(0.9, 1.05),
            cap=pick(None, 7.0),
            outcome=pick("normal", "skewed", "normal" if target == "quantile" else "binary"),
            cluster_size=pick(1, 1, 1, 10),
            has_weights=pick(False, False, False, True),
            target=target,
        )

    @property
    def is_healthy(self):
        is_mild = self.confounding < 1 and self.shift not in (0.3, 1.5) and self.cluster_size == 1
        is_mild &= not (self.dose == "zeros" and self.scale < 1)  # which moves doses into the gap
        return is_mild and self.n > 800 and self.outcome == "normal" and self.target != "band"

    def doses(self, X, rng):
        score = 0.8 * X[:, 0] + 0.4 * X[:, 1] + 0.7 * self.is_curved * _bend(X)
        latent = self.confounding * score + rng.normal(size=len(X))
        if self.dose == "normal":
            return 5 + latent
        dose = 4.5 * np.exp(0.35 * latent)
        if self.dose == "heaped":  # four rows in five report a whole number
            return np.where(rng.random(len(X)) < 0.8, dose.round(), dose)
        return dose * (latent > -0.5) if self.dose == "zeros" else dose

    def outcomes(self, X, dose, noise):
        response = 4 * np.log1p(np.maximum(dose, 0) / 3) * (1 + 0.15 * self.is_curved * X[:, 1])
        latent = response + X[:, 0] + 0.5 * X[:, 1] + self.is_curved * _bend(X) + noise
        return {"normal": latent, "skewed": np.exp(latent / 3), "binary": 1.0 * (latent > 4)}[
            self.outcome
        ]

    def sample(self, rng):
        """(X, T, Y), the further arguments of ``fit``, and no nuisances."""
        dose = self.doses(X := rng.normal(size=(self.n, 5)), rng)
        Y = self.outcomes(X, dose, _noise(self, self.n, rng))
        return (X, dose, Y), _design_options(self, rng), None

    def estimator(self, target, *learners, **options):
        if target == "band":
            return sktmle.DoseResponse(*learners, **options)
        options |= {"shift": self.shift, "scale": self.scale, "limits": (None, self.cap)}
        if target == "mean":
            return sktmle.ShiftEffect(*learners, **options)
        return sktmle.QuantileShiftEffect(*learners, quantiles=QUARTILES, **options)

    @cache  # noqa: B019, as a process meets few settings
    def truth(self, target):
        rng = np.random.default_rng(0)
        X, noise = rng.normal(size=(2_000_000, 4)), rng.normal(size=2_000_000)
        dose = self.doses(X, rng)
        moved = dose * (self.scale or 1) + (self.shift or 0)
        moved = np.where(moved <= (self.cap or np.inf), moved, dose)
        before, after = (np.sort(self.outcomes(X, one, noise)) for one in (dose, moved))
        if target == "mean":
            return [after.mean() - before.mean()]
        # The mean over a narrow range of ranks has far less noise than a single one.
        spans = [slice(int((q - 0.01) * len(X)), int((q + 0.01) * len(X))) for q in QUARTILES]
        return [np.mean(after[span] - before[span]) for span in spans]

    @cache  # noqa: B019
    def curve(self):
        X, noise = np.hsplit(np.random.default_rng(0).normal(size=(300_000, 5)), [4])
        doses = np.linspace(0, 15, 61)
        return doses, np.array([self.outcomes(X, dose, noise[:, 0]).mean() for dose in doses])

    def band_covers(self, fitted):
        lower, upper = fitted.conf_int(simultaneous=True).T
        truth = np.interp(fitted.doses_, *self.curve())
        return bool(np.all((lower <= truth) & (truth <= upper)))


@dataclass(frozen=True)
class Offers:
    """Keenness, which X shows only in part, raises both the uptake and Y."""

    n: int = 1000
    complying: float = 0.5
    always: float = 0.1  # the share who take T with no offer
    confounding: float = 0.8  # of the offer; 0 is a trial
    is_curved: bool = True
    outcome: str = "normal"  # or "skewed", or "binary"
    cluster_size: int = 1
    has_weights: bool = False
    target: str = "compliers"

    fitted = True
    __str__ = changed_fields

    @classmethod
    def draw(cls, number):
        rng = np.random.default_rng([number, 5])
        return cls(
            n=int(np.exp(rng.uniform(np.log(200), np.log(3000)))),
            complying=float(rng.choice([0.02, 0.1, 0.5, 0.7])),
            always=float(rng.choice([0, 0.01, 0.25])),
            confounding=float(rng.choice([0, 0.6, 1.2])),
            is_curved=False,
            outcome=str(rng.choice(["normal", "skewed", "binary"])),
            cluster_size=int(rng.choice([1, 1, 1, 10])),
            has_weights=bool(rng.random() < 0.25),
        )

    @property
    def is_healthy(self):
        is_mild = self.confounding < 1 and self.complying > 0.1 and self.cluster_size == 1
        return is_mild and self.n > 800 and self.outcome == "normal"

    def _rows(self, n, rng):
        """X, the uptake under each offer, and Y under each uptake."""
        X, keen = rng.normal(size=(n, 5)), rng.normal(size=n)
        rank = 1 - ndtr(0.6 * X[:, 1] + 0.8 * keen)
        base = X[:, 0] + self.is_curved * _bend(X) + keen + _noise(self, n, rng)
        latent = np.array([base, base + 0.5 + 0.3 * X[:, 4] + 0.3 * keen])
        Y = {"normal": latent, "skewed": np.exp(latent / 2), "binary": 1.0 * (latent > 1)}
        return X, rank < self.always + np.c_[[0, self.complying]], Y[self.outcome]

    def sample(self, rng):
        (X, uptake, Y), rows = self._rows(self.n, rng), np.arange(self.n)
        score = 0.8 * X[:, 0] + 0.4 * X[:, 1] + 0.7 * self.is_curved * _bend(X)
        offer = rng.binomial(1, expit(self.confounding * score))
        T = 1 * uptake[offer, rows]
        return (X, T, Y[T, rows]), {"instrument": offer, **_design_options(self, rng)}, None

    def estimator(self, target, *learners, **options):
        return sktmle.ComplierEffect(*learners, **options)

    @cache  # noqa: B019
    def truth(self, target):
        _, uptake, Y = self._rows(2_000_000, np.random.default_rng(0))
        return [np.mean((Y[1] - Y[0])[uptake[1] > uptake[0]])]
