"""Fill in the entries of a tapered residual, and of its factor's dense blocks."""

import numpy as np

from skspatial_bayes._kernels.compile import kernel
from skspatial_bayes._runtime.arrays import Floats, Ints


@kernel
def subtract_products(left: Floats, right: Floats, i: Ints, j: Ints, out: Floats) -> None:
    """Subtract the entries (i, j) of left @ right.T from ``out``."""
    for k in range(len(out)):
        out[k] -= np.dot(left[i[k]], right[j[k]])


@kernel
def add_lower(part: Floats, slots: Ints, whole: Floats) -> None:
    """Add the lower triangle of ``part`` to the rows and columns ``slots``, which ascend."""
    for i in range(len(slots)):
        row = whole[slots[i]]
        for j in range(i + 1):
            row[slots[j]] += part[i, j]
