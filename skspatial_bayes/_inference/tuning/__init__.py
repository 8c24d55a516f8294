"""Learn a covariance from the evidence, or integrate over it."""
