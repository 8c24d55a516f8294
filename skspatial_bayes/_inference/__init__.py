"""From a covariance model to posteriors, predictions and draws."""
