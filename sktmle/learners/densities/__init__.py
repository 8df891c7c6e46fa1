"""Conditional densities and the per-row distributions that they predict."""

from sktmle.learners.densities._axis import find_point_masses, weighted_quantiles
from sktmle.learners.densities._base import (
    DensityMixin,
    distribution_of,
    is_density,
    resolve_point_masses,
    tabulated_cdf,
)
from sktmle.learners.densities._discrete_hazard import DiscreteHazard, survival
from sktmle.learners.densities._distributions import (
    Distribution,
    Mixture,
    Stitched,
    Tabulated,
    log_mass,
)
from sktmle.learners.densities._hazard import BinnedHazardDensity, binned_hazard_library
from sktmle.learners.densities._laws import Polygon
from sktmle.learners.densities._location_scale import LocationScaleDensity
from sktmle.learners.densities._quantile_grid import QuantileGridDensity
