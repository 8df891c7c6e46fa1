"""Learners. Imports run one way: engine, densities, stacking, presets, the SuperLearners."""
