"""A search for confounders that are in X, and are lost on the way in."""

import warnings

import sktmle
from benchmarks.disguises import Case

CASES, HEALTHY = 400, 300


def one_case(seed, confounds=True, preset="fast", **options):
    case = Case.draw(seed, confounds, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        effect = sktmle.AverageTreatmentEffect(preset, preset, random_state=seed)
        effect.fit(case.X, case.T, case.Y)
    said = [str(one.message) for one in caught if one.category is sktmle.DataWarning]
    yield {
        "family": case.family,
        "spelling": case.spelling,
        "errors": float((effect.estimate_[0] - 1) / effect.stderr_[0]),
        "named": any("'raw'" in text for text in said),
        "after the fit": any("still predicts" in text for text in said),
        "identifier": any("identifier" in text for text in said),
        "warned": bool(said),
        "said": " | ".join(said),
    }
