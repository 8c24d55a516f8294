"""Functions of a squared distance as piecewise polynomials, looked up in all lanes at once.

A table has one polynomial for each value of a float's exponent and first mantissa bits, so that
finding it takes a shift and no logarithm. A constant row at each end serves all that lies beyond.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from skspatial_bayes._kernels.lanes import INTEGERS, LANES, VECTOR, intrinsic, vector
from skspatial_bayes._runtime.arrays import Floats

OCTAVES = np.arange(-80, 48)
_BITS = 3
PIECES = 2**_BITS  # in one octave
TABLE_ROWS = len(OCTAVES) * PIECES + 2
_FIRST_PIECE = (1023 + int(OCTAVES[0])) * PIECES - 1

_POSITIONS = (1 - np.cos(np.linspace(0, np.pi, LANES))) / 2  # a row's coefficients fill a vector
MANTISSAS = (1 + (np.arange(PIECES)[:, np.newaxis] + _POSITIONS) / PIECES).ravel()
NODES = np.multiply.outer(2.0**OCTAVES, MANTISSAS)
_INTERPOLATE = np.linalg.inv(np.vander(_POSITIONS)).T


def tabulate(values: Floats) -> Floats:
    """Return the table of a correlation function, given its values at ``NODES``."""
    values = np.where(np.abs(values) < 1e-60, 0.0, values).reshape(-1, LANES)  # no subnormals
    table = np.zeros((TABLE_ROWS, LANES))
    table[1:-1] = (values - values[:, :1]) @ _INTERPOLATE
    table[:, -1] = np.concatenate([[1.0], values[:, 0], values[-1, -1:]])
    return table


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    lane_numbers = ir.VectorType(ir.IntType(32), LANES)
    for bit in (1 << k for k in range(LANES.bit_length() - 1)):
        low = lane_numbers([j - bit + LANES if j & bit else j for j in range(LANES)])
        high = lane_numbers([j + LANES if j & bit else j + bit for j in range(LANES)])
        rows = [
            builder.shuffle_vector(rows[i & ~bit], rows[i | bit], high if i & bit else low)
            for i in range(LANES)
        ]
    return rows


@intrinsic
def look_up(_: Any, tables: Any, first_row: Any, squares: Any) -> Any:
    """Return each lane's position in its piece, and that piece's coefficients, highest first."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def copies(number: int) -> Any:
            return INTEGERS([number] * LANES)

        bits = builder.bitcast(values[2], INTEGERS)
        piece = builder.sub(builder.lshr(bits, copies(52 - _BITS)), copies(_FIRST_PIECE))
        for beyond, end in (("<", copies(0)), (">", copies(TABLE_ROWS - 1))):
            piece = builder.select(builder.icmp_signed(beyond, piece, end), end, piece)
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        table = builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [values[1]])
        numbers = [builder.extract_element(piece, ir.IntType(32)(j)) for j in range(LANES)]
        rows = [builder.load(builder.gep(table, [number]), align=8) for number in numbers]

        mantissa = builder.and_(builder.shl(bits, copies(_BITS)), copies(2**52 - 1))
        from_one = builder.bitcast(builder.or_(mantissa, copies(1023 << 52)), VECTOR)
        position = builder.fsub(from_one, VECTOR([1.0] * LANES))
        coefficients = context.make_tuple(builder, polynomial, _transpose(builder, rows))
        return context.make_tuple(builder, signature.return_type, [position, coefficients])

    polynomial = types.UniTuple(vector, LANES)
    return types.Tuple([vector, polynomial])(tables, types.intp, vector), lower
