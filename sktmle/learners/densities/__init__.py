"""Conditional densities and the per-row distributions that they predict."""
