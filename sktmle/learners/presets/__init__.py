"""The learners behind the presets, and the libraries that they form."""
