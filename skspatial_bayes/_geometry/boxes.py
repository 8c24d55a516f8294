"""Boxes around points."""

import numpy as np

from skspatial_bayes._runtime.arrays import Floats


def bounding_box(points: Floats) -> Floats:
    """Return the lowest and the highest corner, as two rows."""
    # NumPy reduces a tall, thin matrix far faster one column at a time.
    return np.array([[axis.min() for axis in points.T], [axis.max() for axis in points.T]])


def central_range(values: Floats, n_extreme: int) -> tuple[float, float]:
    """Return the least and the greatest value once ``n_extreme`` are dropped at each end."""
    values, last = values.copy(), len(values) - 1 - n_extreme
    values.partition(n_extreme)  # NumPy vectorises this for one rank, but not for several
    low = values[n_extreme]
    values.partition(last)
    return low, values[last]


def spread(points: Floats) -> float:
    """Return a diameter that rotation does not change: that of a uniform box, or 1 for a point."""
    return float(np.sqrt(12 * sum(axis.var() for axis in points.T))) or 1.0
