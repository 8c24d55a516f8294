"""Boosting and warping, which correct another estimator's forecasts."""
