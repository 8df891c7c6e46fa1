"""SuperLearners, the stacking solver and the presets."""
