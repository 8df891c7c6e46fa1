"""Libraries of learners, fitted on folds and blended."""
