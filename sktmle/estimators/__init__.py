"""The scikit-learn surface: one target a file."""
