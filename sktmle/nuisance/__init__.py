"""Folds, cross-fitting and clipping: from a sample to its nuisance predictions."""
