"""The NNGP for other likelihoods, and the predictions that the mosaic shares with it."""
