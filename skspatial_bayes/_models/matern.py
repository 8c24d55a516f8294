"""The Matern correlation of any smoothness, tabulated for the compiled kernels."""

from functools import lru_cache

import numpy as np
from scipy import special

from skspatial_bayes._kernels.correlation import TABLE_BITS, TABLE_DEGREE, TABLE_OCTAVES
from skspatial_bayes._runtime.arrays import Floats


def _matern(nu: float, u: Floats) -> Floats:
    def bessel_form(order: float) -> Floats:
        return 2 * (u / 2) ** order * special.kv(order, u) / special.gamma(order)

    if nu <= 3:
        return bessel_form(nu)
    # The Bessel form overflows for a large nu. This recurrence adds only positive terms.
    start = 2 + nu % 1
    previous, current = bessel_form(start - 1), bessel_form(start)
    for order in start + np.arange(round(nu - start)):
        previous, current = current, current + u**2 / (4 * order * (order - 1)) * previous
    return current


@lru_cache(maxsize=32)
def matern_table(nu: float) -> Floats:
    """Return piecewise polynomials in u^2, between a row for u = 0 and a row for infinity."""
    nodes = (1 - np.cos(np.linspace(0, np.pi, TABLE_DEGREE + 1))) / 2
    mantissas = 1 + (np.arange(2**TABLE_BITS)[:, np.newaxis] + nodes) / 2**TABLE_BITS
    squares = np.multiply.outer(2.0 ** np.arange(*TABLE_OCTAVES), mantissas).reshape(-1, len(nodes))
    values = _matern(nu, np.sqrt(squares))
    values[values < 1e-60] = 0
    table = np.zeros((len(values) + 2, len(nodes)))
    table[0, -1] = 1
    table[1:-1] = np.linalg.solve(np.vander(nodes), values.T).T
    return table
