"""The sparse spline learner."""
