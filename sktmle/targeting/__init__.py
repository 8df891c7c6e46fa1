"""The mathematics: functions from arrays to arrays."""

from sktmle.targeting._arm import Arm, ArmMean
from sktmle.targeting._collaborative import Search, cross_validated_errors, order_by_confounding
from sktmle.targeting._crossing import TIED, Support
from sktmle.targeting._curve import Curve
from sktmle.targeting._enhanced import efficiency_weights, enhanced_tmle
from sktmle.targeting._extended import bounded_horvitz_thompson, cao, tan
from sktmle.targeting._fluctuation import (
    excess_gain,
    fit_logistic,
    log_loss,
    magnification,
    misfit,
    tilted,
)
from sktmle.targeting._mean import (
    Bounds,
    aipw,
    hajek,
    ipw,
    linear_tmle,
    logistic_tmle,
    plugin,
    substitution,
    unadjusted,
)
from sktmle.targeting._quantile import Quantile, QuantileProblem
from sktmle.targeting._rowwise import blocks, filled, is_zero_or_one, rowwise
from sktmle.targeting._smoothing import bandwidth, local_quadratic
from sktmle.targeting._survival import (
    CensoredCurve,
    KaplanMeier,
    SurvivalCurve,
    SurvivalTask,
    fit_intercept,
    log_log,
    movable,
)
from sktmle.targeting._tempering import forgone, tempered
from sktmle.targeting._variance import (
    NO_SPREAD,
    ConditionalEffect,
    delta_method_influence,
    heterogeneity_terms,
    iterative_tmle,
    one_step_tmle,
    without_attenuation,
)
