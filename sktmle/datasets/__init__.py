"""The papers' simulation designs, each with its true values.

Every ``make_*`` function returns a ``Simulation``.
"""

from sktmle.datasets._binary import make_gruber, make_levy
from sktmle.datasets._kang_schafer import make_kang_schafer
from sktmle.datasets._simulation import Simulation, Truth
from sktmle.datasets._spend import make_spend

__all__ = ["Simulation", "Truth", "make_gruber", "make_kang_schafer", "make_levy", "make_spend"]
