"""What every estimator with a conjugate posterior shares, and the linear model."""
