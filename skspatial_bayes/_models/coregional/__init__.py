"""Several outputs as weighted sums of independent fields, each with a covariance of its own.

``means`` is the NNGP over (site, output) pairs, whose derivatives tuning follows. At given
parameters, ``readings`` holds the same data in fewer numbers, for the coefficients and for kriging.
"""
