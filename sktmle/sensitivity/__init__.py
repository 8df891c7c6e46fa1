"""What a missing confounder could do: functions on a fitted estimator."""

from sktmle.sensitivity._benchmark import benchmark_confounder
from sktmle.sensitivity._e_value import e_value
from sktmle.sensitivity._odds import OddsBounds, odds_bounds
from sktmle.sensitivity._omitted import OmittedVariableBounds, omitted_variable_bounds
from sktmle.sensitivity._results import ConfoundingDisplay, OddsBoundsDisplay, SensitivityTable

__all__ = [
    "ConfoundingDisplay",
    "OddsBounds",
    "OddsBoundsDisplay",
    "OmittedVariableBounds",
    "SensitivityTable",
    "benchmark_confounder",
    "e_value",
    "odds_bounds",
    "omitted_variable_bounds",
]
