"""Correlation functions of the squared scaled distance, and dense correlation matrices."""

import math
from typing import Any

import numpy as np

from skspatial_bayes._kernels.compile import inlined, kernel
from skspatial_bayes._kernels.lanes import LANES, as_exponent, broadcast, if_less, load, sqrt, store
from skspatial_bayes._runtime.arrays import Floats

EXPONENTIAL, MATERN_3_2, MATERN_5_2, GAUSSIAN, SPHERICAL, TABULATED = range(6)

# A table has one polynomial for each value of a float's exponent and first mantissa bits, so
# that finding it takes a shift and no logarithm.
TABLE_OCTAVES = (-80, 20)
TABLE_BITS = 4
TABLE_DEGREE = 6
_LOW_BITS = 52 - TABLE_BITS
_FIRST_PIECE = (1023 + TABLE_OCTAVES[0]) << TABLE_BITS

_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_2 = math.log(2)
_ROUND = 1.5 * 2.0**52 + 1023  # adding it leaves a rounded, biased exponent in the lowest bits
_CUTOFF = 150.0  # beyond it, products of correlations would be subnormal, which is slow


@inlined
def _exp_minus(u: Any) -> Any:
    rounded = _ROUND - u * (1 / _LOG_2)
    remainder = (_ROUND - rounded) * _LOG_2 - u
    total = broadcast(_TAYLOR[0])
    for k in range(1, len(_TAYLOR)):
        total = total * remainder + _TAYLOR[k]
    return if_less(u, _CUTOFF, total * as_exponent(rounded), 0.0)


@kernel
def correlate(values: Floats, n_vectors: int, form: int, table: Floats) -> None:
    """Replace the first ``n_vectors`` rows of squared distances (phi d)^2 by correlations."""
    if form == EXPONENTIAL:
        for i in range(n_vectors):
            store(values, i, _exp_minus(sqrt(load(values, i))))
    elif form == GAUSSIAN:
        for i in range(n_vectors):
            store(values, i, _exp_minus(load(values, i)))
    elif form == SPHERICAL:
        for i in range(n_vectors):
            u = sqrt(load(values, i))
            store(values, i, if_less(u, 1.0, 1.0 - u * (1.5 - 0.5 * u * u), 0.0))
    elif form == TABULATED:
        for i in range(n_vectors):
            for lane in range(LANES):
                bits = np.float64(values[i, lane]).view(np.int64)
                piece = min(max(int(bits >> _LOW_BITS) - _FIRST_PIECE + 1, 0), len(table) - 1)
                position = (bits & ((1 << _LOW_BITS) - 1)) * 2.0**-_LOW_BITS
                total = 0.0
                for k in range(TABLE_DEGREE + 1):
                    total = total * position + table[piece, k]
                values[i, lane] = total
    else:
        quadratic = 1 / 3 if form == MATERN_5_2 else 0.0
        for i in range(n_vectors):
            u = sqrt(load(values, i))
            store(values, i, (1.0 + u * (1.0 + quadratic * u)) * _exp_minus(u))


@kernel
def fill_correlations(
    points: Floats, others: Floats, form: int, table: Floats, diagonal: int, out: Floats
) -> None:
    """Correlate scaled points with ``others``, which has shape (axes, vectors, LANES).

    Row ``i`` is filled up to column ``i + diagonal``.
    """
    n_axes, n_vectors = others.shape[0], others.shape[1]
    values = np.empty((n_vectors, LANES))
    flat = values.reshape(-1)
    for i in range(len(points)):
        n_columns = min(out.shape[1], i + diagonal + 1)
        n_needed = (n_columns + LANES - 1) // LANES
        for j in range(n_needed):
            total = broadcast(0.0)
            for axis in range(n_axes):
                difference = load(others, axis * n_vectors + j) - points[i, axis]
                total += difference * difference
            store(values, j, total)
        correlate(values, n_needed, form, table)
        for j in range(n_columns):
            out[i, j] = flat[j]
