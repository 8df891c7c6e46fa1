"""From influence values to standard errors, intervals and bands."""

from sktmle.inference._allowances import Allowances, Weighting
from sktmle.inference._equality import equality_test
from sktmle.inference._infer import (
    Splits,
    discrete_positions,
    infer,
    influence_table,
    median_weights,
    with_dependence,
)
from sktmle.inference._inference import Inference
from sktmle.inference._intervals import Fieller, Inverted, Shortfall, VarianceRoot
from sktmle.inference._skewness import Skew
from sktmle.inference._testing import Boundary
from sktmle.inference._units import Shares, Units, as_correlation
from sktmle.inference._value import ArmTerm, Crossing, Value, combine
