"""The one input layer: from what users pass to sites and covariates."""
