"""Variograms and cross-variograms of regression residuals, and the models that fit them."""

from skspatial_bayes.variogram._empirical import EmpiricalVariogram, empirical_variogram
from skspatial_bayes.variogram._fitting import VariogramModel, fit_variogram

__all__ = ["EmpiricalVariogram", "VariogramModel", "empirical_variogram", "fit_variogram"]

# Pickles name the public path.
EmpiricalVariogram.__module__ = VariogramModel.__module__ = __name__
