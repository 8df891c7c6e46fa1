"""How any learner is copied, split, fitted and run in parallel."""
