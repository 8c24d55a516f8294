"""The smooth mosaic basis GLMM, on arrays.

The map is cut into partitions (`clustering`). Each gets a spatial basis (`basis`, `lasso`)
and its own GLMM (`problem`, `posterior`, `mcmc`, `patch`), under a kernel and priors that pilot
runs share among them (`kernel`, `pooling`). `fitting` runs these steps; `mosaic` predicts by
weighing the patches together (`blending`).
"""
