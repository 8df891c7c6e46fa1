"""Methods with options. Pass one as ``method=``, and search it as ``method__...``."""

from sktmle.methods._base import (
    Attributes,
    Efficient,
    ForEveryone,
    JointMethod,
    MeanTask,
    Method,
    Problem,
    integration_points,
)
from sktmle.methods._collaborative import CollaborativeTMLE
from sktmle.methods._enhanced import EmpiricalEfficiency, EnhancedTMLE
from sktmle.methods._names import resolve_method
from sktmle.methods._simple import AIPW, Firpo, Plugin, Unadjusted
from sktmle.methods._tmle import TMLE

__all__ = ["TMLE", "CollaborativeTMLE", "EmpiricalEfficiency", "EnhancedTMLE"]
