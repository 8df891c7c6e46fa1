"""Simulation designs, most of them from the papers, each with its true values.

Every ``make_*`` function returns a ``Simulation``, or for a censored time a ``SurvivalSimulation``.
"""

from sktmle.datasets._binary import make_gruber, make_levy
from sktmle.datasets._churn import SurvivalSimulation, SurvivalTruth, make_churn
from sktmle.datasets._kang_schafer import make_kang_schafer
from sktmle.datasets._simulation import Simulation, Truth
from sktmle.datasets._spend import make_spend

__all__ = [
    "Simulation",
    "SurvivalSimulation",
    "SurvivalTruth",
    "Truth",
    "make_churn",
    "make_gruber",
    "make_kang_schafer",
    "make_levy",
    "make_spend",
]
