"""The check of a trial's known propensity against the share that was treated."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, rel_entr

from sktmle._typing import Array
from sktmle.inputs._sample import Sample
from sktmle.inputs._treatment import by_level
from sktmle.nuisance._nuisances import Nuisances

_MISMATCH_LEVEL = 0.001  # the usual level of an experiment's sample-ratio test
_MOST_STRATA = 20  # a propensity with more values than this was probably estimated


def sample_ratio_message(sample: Sample, nuisances: Nuisances) -> str:
    """Words for known probabilities of treatment that the data contradict, or nothing."""
    if not is_known(nuisances) or sample.treatment.all():
        return ""
    chances, levels = by_level(nuisances.propensity), sample.distinct_levels
    tests = {k: _test(sample, chances[k], sample.treatment == k) for k in levels}
    worst = min(tests, key=lambda level: tests[level])
    p_value, stated, share = tests[worst]
    if p_value * len(levels) > _MISMATCH_LEVEL:
        return ""
    return (
        "Sample-ratio mismatch: by the known propensity, T = "
        f"{sample.levels.labels[worst]!r} should be {stated:.3g} of the "
        f"rows, and it is {share:.3g} (p < {_MISMATCH_LEVEL}). Either that propensity is wrong, or "
        "rows were lost unevenly after randomisation, which can bias the effect."
    )


def _test(sample: Sample, propensity: Array, has_level: Array) -> tuple[float, float, float]:
    """The p-value for one level, its stated share and its actual one."""
    weight = sample.weight / sample.weight.sum()
    stated, share = weight @ propensity, weight @ has_level
    spread = weight**2 @ (propensity * (1 - propensity))
    if spread == 0:
        return 1.0, stated, share
    if sample.groups is not None:  # a cluster that is randomised whole is one draw, not many
        totals = np.bincount(sample.groups, weight * (has_level - propensity))
        spread = max(spread, totals @ totals)
    n_draws = stated * (1 - stated) / spread
    deviance = 2 * n_draws * (rel_entr(share, stated) + rel_entr(max(1 - share, 0), 1 - stated))
    return chdtrc(1, max(deviance, 0)), stated, share


def is_known(nuisances: Nuisances) -> bool:
    """Is the propensity that of a trial? One made elsewhere is taken for it by its few values."""
    if nuisances.provenance is not None:
        return nuisances.provenance.is_known
    return len(pd.unique(by_level(nuisances.propensity)[-1])) <= _MOST_STRATA
