"""Methods with options. Pass one as ``method=``, and search it as ``method__...``."""

from sklearn.base import clone

from sktmle.methods import _extended, _simple
from sktmle.methods._base import Method
from sktmle.methods._collaborative import CollaborativeTMLE
from sktmle.methods._enhanced import EmpiricalEfficiency, EnhancedTMLE
from sktmle.methods._tmle import TMLE, Iterative

__all__ = ["TMLE", "CollaborativeTMLE", "EmpiricalEfficiency", "EnhancedTMLE"]

_BY_NAME: dict[str, Method] = {
    method._name: method
    for method in (
        TMLE("adaptive"),
        Iterative(),
        _simple.AIPW(),
        _simple.OneStep(),
        _simple.IPW(),
        _simple.Hajek(),
        _simple.Firpo(),
        _simple.Plugin(),
        _simple.Unadjusted(),
        CollaborativeTMLE(),
        EnhancedTMLE(),
        EmpiricalEfficiency(),
        _extended.WeightedRegression(),
        _extended.PropensityRegression(),
        _extended.BoundedHorvitzThompson(),
        _extended.Cao(),
        _extended.TanOLS(),
        _extended.TanWLS(),
        _extended.TanRV(),
    )
}


def _names(steps: set[str]) -> list[str]:
    """The methods that can take all these steps."""
    return [name for name, method in _BY_NAME.items() if steps <= method._steps]


def _resolve(method: str | Method, names: list[str], target: str) -> Method:
    """The method as an object of its own, if it is one of those defined for the target."""
    name = method._name if isinstance(method, Method) else method
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"method={method!r} is not defined for {target}. Use one of {names}.")
    found: Method = clone(method if isinstance(method, Method) else _BY_NAME[name])
    return found
