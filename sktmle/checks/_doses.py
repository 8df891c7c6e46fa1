"""Overlap for a dose: could rows like these have had the doses that a policy gives them?"""

from typing import cast

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.checks._rules import point_to_rows
from sktmle.inputs import DoseDesign, Propensity, Redrawn
from sktmle.nuisance import Overlap, share_off_heaps

_TOLERATED_SHARE = 0.05  # of the rows, whose new dose has no support, as for levels
# Of the dose's variance. What is left beyond this is mostly a learner's own error about a rule.
_SET_BY_X = 0.9
_LEAST_WORTH = 0.1  # of the rows. A normal dose is there after a shift of 1.5 standard deviations


def dose_concern(design: DoseDesign, overlap: Overlap) -> str:
    """Words for the worst lack of overlap, or nothing."""
    if (explained := cast(Propensity, design.propensity).explained) > _SET_BY_X:
        return (
            f"X all but fixes {design.name}: it predicts {explained:.1%} of its variance. "
            f"If a rule sets {design.name} from X, no rows that are alike have different doses, "
            "and the data cannot show its effect. Do not trust the estimate, unless you know that "
            "the rest of its variation is real."
        )
    table = dose_overlap(design, overlap)
    for level, (name, row) in zip(_policies(overlap), table.iterrows(), strict=True):
        if share := share_off_heaps(design, design.policies[level]):
            return (
                f"{design.name} heaps on a few values, and {name} moves {share:.0%} of the rows "
                "from those to doses that hardly any row has. The estimate takes Y to change "
                "smoothly between them. Choose a change that maps heaps onto heaps, or for a heap "
                "at zero, use scale."
            )
        if row["unsupported"] > _TOLERATED_SHARE:
            rows = point_to_rows(design, _is_unsupported(design, overlap, level), design.weight)
            advice = "Use a smaller change, or limits."
            if isinstance(design.policies[level], Redrawn):
                advice = f"Fit each kind of row on its own range of {design.name}, or use a shift."
            return (
                f"Overlap is poor: for {name}, {row['unsupported']:.1%} of the rows need a dose "
                f"that hardly any row like them has. {rows} The estimate has to extrapolate to "
                f"those. {advice}"
            )
        if row["effective_size"] < _LEAST_WORTH * row["rows"]:
            return (
                f"Overlap is poor: for {name}, the {row['rows']:,.0f} rows are worth only "
                f"{row['effective_size']:,.0f} after weighting, as X leaves {design.name} little "
                "room to vary."
            )
    return ""


def dose_overlap(design: DoseDesign, overlap: Overlap) -> pd.DataFrame:
    """For each policy: its ratios of densities, and the share of new doses that lack support."""
    rows = {}
    for level in _policies(overlap):
        arm, ratio = overlap.arms[overlap.levels.index(level)], design.ratios(level)[0]
        rows[design.arm_name(level)] = {
            "rows": int(arm.seen.sum()),
            "effective_size": arm.effective_size,
            "moved": arm.share @ (design.policies[level].doses(design) != design.dose),
            "unsupported": arm.share @ _is_unsupported(design, overlap, level),
            "mean_ratio": arm.share @ ratio,
            "largest_ratio": ratio[arm.seen].max(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("arm")


def _policies(overlap: Overlap) -> list[int]:
    return [level for level in overlap.levels if level]


def _is_unsupported(design: DoseDesign, overlap: Overlap, level: int) -> Array:
    is_rare = design.ratios(level)[1] * overlap.automatic_bound > 1
    return np.asarray(is_rare | ~design.is_in_range(design.policies[level].doses(design)))
