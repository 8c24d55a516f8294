"""The smooth mosaic basis GLMM, on arrays.

The map is cut into partitions (`clustering`). Each gets a spatial basis (`basis`, `lasso`)
and its own GLMM (`likelihoods`, `laplace`, `mcmc`, `patch`), under priors that a pilot run
shares among them (`pooling`). `fitting` runs these steps; `mosaic` predicts by weighing
the patches together (`blending`).
"""
