"""Likelihoods of a linear predictor, which the mosaic and the non-Gaussian NNGP share."""
