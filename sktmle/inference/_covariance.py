"""Covariances from influence values, and the critical values of simultaneous bands."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtr, ndtri

from sktmle._typing import Array


def covariance(totals: Array) -> Array:
    """The covariance of estimates, from each unit's centred part in their errors."""
    return np.asarray(totals.T @ totals * len(totals) / (len(totals) - 1))


def variance(totals: Array) -> Array:
    """The diagonal of that covariance."""
    return np.asarray(np.einsum("ij,ij->j", totals, totals) * len(totals) / (len(totals) - 1))


def correlation(covariance: Array) -> Array:
    """Estimates with no usable variance count as independent, which widens a band."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, np.inf)
    matrix = np.nan_to_num(covariance / np.outer(scale, scale))
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix)


def simultaneous_critical_value(correlation: Array, level: float) -> float:
    """The quantile of max |Z| for correlated standard normals.

    Z is a direction times a chi radius. Only directions are sampled and the radius is integrated
    exactly, so that a few thousand fixed draws are accurate to about 0.005.
    """
    values, vectors = np.linalg.eigh(correlation)
    factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9]
    rank = factor.shape[1]
    directions = np.random.default_rng(0).standard_normal((rank, 20_000))
    reach = np.abs(factor @ directions).max(axis=0) / np.linalg.norm(directions, axis=0)
    pointwise, bonferroni = (-ndtri((1 - level) / (2 * k)) for k in (1, len(correlation)))
    found = brentq(lambda c: chdtr(rank, (c / reach) ** 2).mean() - level, 0, 40)
    return float(np.clip(found, pointwise, bonferroni))
