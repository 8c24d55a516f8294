"""Boxes around points."""

import numpy as np

from skspatial_bayes._runtime.arrays import Floats


def bounding_box(points: Floats) -> Floats:
    """Return the lowest and the highest corner, as two rows."""
    # NumPy reduces a tall, thin matrix far faster one column at a time.
    return np.array([[axis.min() for axis in points.T], [axis.max() for axis in points.T]])


def spread(points: Floats) -> float:
    """Return a diameter that rotation does not change: that of a uniform box, or 1 for a point."""
    return float(np.sqrt(12 * sum(axis.var() for axis in points.T))) or 1.0
