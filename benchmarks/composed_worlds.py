"""Random settings for the stress benchmark that also vary the arms, population, functional,
contrast and subgroup. The estimate judged is the last: that of the last level and subgroup."""

from dataclasses import asdict, dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from benchmarks.worlds import CONTINUOUS, LEVELS, Setting, quadrature

TARGETS = {"mean": "ate", "quantile": "qte", "exceedance": "qte", "tail mean": "qte"}


@dataclass(frozen=True)
class Composed(Setting):
    functional: str = "mean"
    n_levels: int = 2
    population: str = "all"
    contrast: str = "difference"  # or "lift", or "arms"
    subgroup: float = 1.0  # its share of the rows

    @classmethod
    def draw(cls, number):
        rng, base = np.random.default_rng([number, 2]), Setting.draw(10_000 + number)
        functional = str(rng.choice([*TARGETS, "mean"]))
        while functional != "mean" and base.outcome not in CONTINUOUS:
            base = Setting.draw(int(rng.integers(10**6, 10**7)))
        population = str(rng.choice(["all", "all", "treated", "controls", "overlap", "trimmed"]))
        level = float(rng.choice(LEVELS[1:-1])) if functional != "mean" else np.nan
        changes = {
            "target": TARGETS[functional],
            "level": level,
            "n": min(2 * base.n, 12_000),
            # The trimmed population's truth is known only if the propensity is.
            "fitted": base.fitted and population != "trimmed",
        }
        setting = cls(
            **asdict(base) | changes,
            functional=functional,
            n_levels=2 if base.randomised_clusters else int(rng.choice([2, 2, 3, 4, 6])),
            population=population,
            contrast=str(rng.choice(["difference", "difference", "lift", "arms"])),
            subgroup=float(rng.choice([1, 1, 0.5, 0.2])),
        )
        if setting.contrast == "arms":
            setting = replace(setting, subgroup=1.0)
        return setting if np.isfinite(setting.value()) else replace(setting, contrast="difference")

    def __str__(self):
        parts = [
            f"{self.contrast} of {self.functional}" + f" at {self.level:g}" * (self.level > 0),
            f"{self.n_levels} levels",
            self.population * (self.population != "all"),
            f"subgroup of {self.subgroup:.0%}" * (self.subgroup < 1),
            super().__str__().split(", ", 1)[1],
        ]
        return ", ".join(filter(None, parts))

    @property
    def is_healthy(self):
        share = min(self.share / (self.n_levels - 1), 1 - self.share)
        alone = Setting(**{name: getattr(self, name) for name in Setting.__dataclass_fields__})
        has_tails = self.functional == "tail mean" and self.outcome in ("heavy", "zeros")
        return (
            replace(alone, n=self.n * self.subgroup, share=share).is_healthy
            and not (has_tails or self.contrast == "lift")
            and (self.functional in ("mean", "quantile") or self.outcome == "normal")
        )

    def chances(self, X):
        """The treated are spread over the levels by the last column."""
        spread = np.linspace(-0.4, 0.4, self.n_levels - 1) * (self.overlap != "trial")
        treated = self.propensity(X)[:, None]
        return np.c_[1 - treated, treated * softmax(np.outer(X[:, 2], spread), axis=1)]

    def is_member(self, X):
        return X[:, 1] < ndtri(self.subgroup)

    @property
    def threshold(self):
        return float(self.observe(ndtri(self.level))) + 1e-6

    def cost(self, X):
        return np.sum(1 / np.maximum(self.chances(X), 1e-12), axis=1)

    def value(self, most_cost=np.inf):
        """The truth. A trimmed population is that of the rows up to this cost."""
        X = quadrature()
        chances, cost = _on_nodes(self)
        tilts = {"treated": chances[:, -1], "controls": chances[:, 0], "overlap": 1 / cost}
        weight = tilts.get(self.population, 1.0) * self.is_member(X) * (cost <= most_cost)
        control, treated = (self._functional(X, dose, weight) for dose in (0, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            lift = np.float64(treated) / control - 1
        return {"difference": treated - control, "lift": lift, "arms": treated}[self.contrast]

    def _functional(self, X, dose, weight):
        if self.functional == "mean":
            return np.average(self.mean(X, dose), weights=weight)
        weight, edges = np.histogram(self.location(X, dose), 500, weights=weight)
        location = (edges[1:] + edges[:-1]) / 2
        if self.functional == "exceedance":
            below = ndtr((self.cut(self.threshold) - location) / self.noise)
            return 1 - np.average(below, weights=weight)
        cut = self._quantile(location, weight)
        if self.functional == "quantile":
            return cut
        edges = np.linspace(-14, 14, 1401)
        masses = weight @ np.diff(ndtr((edges - location[:, None]) / self.noise)) / weight.sum()
        y = self.observe(edges[:-1, None] + np.arange(0.5, 50) * 0.02 / 50)
        return cut + masses @ np.maximum(y - cut, 0).mean(axis=1) / (1 - self.level)


@lru_cache(1)
def _on_nodes(setting):
    return setting.chances(quadrature()), setting.cost(quadrature())
