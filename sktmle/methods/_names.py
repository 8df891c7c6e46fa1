"""The methods by the names that ``method=`` takes."""

from sklearn.base import clone

from sktmle.methods._base import Method
from sktmle.methods._collaborative import CollaborativeTMLE
from sktmle.methods._enhanced import EmpiricalEfficiency, EnhancedTMLE
from sktmle.methods._extended import (
    BoundedHorvitzThompson,
    Cao,
    PropensityRegression,
    TanOLS,
    TanRV,
    TanWLS,
    WeightedRegression,
)
from sktmle.methods._simple import AIPW, IPW, Firpo, Hajek, OneStep, Plugin, Unadjusted
from sktmle.methods._tmle import TMLE, Iterative

_BY_NAME: dict[str, Method] = {
    method._name: method
    for method in (
        TMLE("adaptive"),
        Iterative(),
        AIPW(),
        OneStep(),
        IPW(),
        Hajek(),
        Firpo(),
        Plugin(),
        Unadjusted(),
        CollaborativeTMLE(),
        EnhancedTMLE(),
        EmpiricalEfficiency(),
        WeightedRegression(),
        PropensityRegression(),
        BoundedHorvitzThompson(),
        Cao(),
        TanOLS(),
        TanWLS(),
        TanRV(),
    )
}


def resolve_method(method: str | Method, steps: set[str], estimator: str) -> Method:
    """The method as an object of its own, if it can take all these steps."""
    names = [name for name, known in _BY_NAME.items() if steps <= known._steps]
    name = method._name if isinstance(method, Method) else method
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"method={method!r} is not defined for {estimator}. Use one of {names}.")
    found: Method = clone(method if isinstance(method, Method) else _BY_NAME[name])
    return found
