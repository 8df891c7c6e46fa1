"""The check of a trial's known propensity against the share that was treated."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, rel_entr

from sktmle.inputs._sample import Sample
from sktmle.nuisance._nuisances import Nuisances

_MISMATCH_LEVEL = 0.001  # the usual level of an experiment's sample-ratio test
_MOST_STRATA = 20  # a propensity with more values than this was probably estimated


def sample_ratio_message(sample: Sample, nuisances: Nuisances) -> str:
    """Words for known probabilities of treatment that the data contradict, or nothing."""
    propensity, weight = nuisances.propensity, sample.weight / sample.weight.sum()
    stated, share = weight @ propensity, weight @ sample.treatment
    spread = weight**2 @ (propensity * (1 - propensity))
    if not is_known(nuisances) or spread == 0 or sample.treatment.all():
        return ""
    if sample.groups is not None:  # a cluster that is randomised whole is one draw, not many
        totals = np.bincount(sample.groups, weight * (sample.treatment - propensity))
        spread = max(spread, totals @ totals)
    n_draws = stated * (1 - stated) / spread
    deviance = 2 * n_draws * (rel_entr(share, stated) + rel_entr(max(1 - share, 0), 1 - stated))
    if chdtrc(1, max(deviance, 0)) > _MISMATCH_LEVEL:
        return ""
    return (
        f"Sample-ratio mismatch: by the known propensity, T = 1 should be {stated:.3g} of the "
        f"rows, and it is {share:.3g} (p < {_MISMATCH_LEVEL}). Either that propensity is wrong, or "
        "rows were lost unevenly after randomisation, which can bias the effect."
    )


def is_known(nuisances: Nuisances) -> bool:
    """Is the propensity that of a trial: one value, or a few that were supplied for its strata?"""
    values = nuisances.propensity
    if nuisances._origin is not None:
        return bool(np.ptp(values) == 0)
    return len(pd.unique(values)) <= _MOST_STRATA
