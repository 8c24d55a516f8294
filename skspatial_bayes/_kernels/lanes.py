"""A SIMD vector of float64 for numba kernels.

With it a kernel reads like scalar code while it solves ``LANES`` problems at once, and its sums
stay in registers. LLVM maps the vector onto whatever the processor has. An array of vectors is a
C-contiguous float64 array whose last axis has ``LANES`` entries. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from skspatial_bayes._kernels.compile import inlined
from skspatial_bayes._runtime.arrays import Floats

LANES = 8

intrinsic: Any = extending.intrinsic  # its stub would demand the typing context from callers

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE, _NO_NAN = ("contract",), ("nnan", "nsz")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def _copies(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, LANES)(None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == vector:
        return value
    return _copies(builder, context.cast(builder, value, numba_type, types.float64))


def _elementwise(emit: Callable[..., Any], *argument_types: Any) -> tuple[Any, Any]:
    """Type and lower a function of vectors, to which scalars are broadcast."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return vector(*argument_types), lower


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [values[1]])


def _holds_vectors(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read vector number ``row`` of an array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (vector(array, types.intp), lower) if _holds_vectors(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write vector number ``row`` of an array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return (types.void(array, types.intp, vector), lower) if _holds_vectors(array) else None


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Copy a scalar into every lane."""
    return _elementwise(lambda builder, copies: copies, value)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane: ``then if a < b else otherwise``."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _elementwise(emit, a, b, then, otherwise)


@intrinsic
def any_less(_: Any, a: Any, b: Any) -> Any:
    """Tell whether ``a < b`` in some lane."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    signature, lower = _elementwise(emit, a, b)
    return types.boolean(*signature.args), lower


def _call(name: str, flags: tuple[str, ...] = ()) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(VECTOR, [VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{LANES}f64")
        return builder.call(function, values, fastmath=flags)

    return emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Take the square root of each lane."""
    return _elementwise(_call("llvm.sqrt"), value)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Take the lesser of two numbers. LLVM may turn ``if_less`` into a slow, masked store."""
    return _elementwise(_call("llvm.minnum", _NO_NAN), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Take the greater of two numbers."""
    return _elementwise(_call("llvm.maxnum", _NO_NAN), a, b)


@intrinsic
def as_exponent(_: Any, value: Any) -> Any:
    """Shift the lowest bits of each lane into its exponent, and clear the mantissa."""

    def emit(builder: Any, value: Any) -> Any:
        shifted = builder.shl(builder.bitcast(value, INTEGERS), INTEGERS([52] * LANES))
        return builder.bitcast(shifted, VECTOR)

    return _elementwise(emit, value)


@intrinsic
def octave(_: Any, value: Any) -> Any:
    """Round each positive lane down to a power of two."""

    def emit(builder: Any, value: Any) -> Any:
        exponent = builder.and_(builder.bitcast(value, INTEGERS), INTEGERS([2047 << 52] * LANES))
        return builder.bitcast(exponent, VECTOR)

    return _elementwise(emit, value)


@intrinsic
def tagged(_: Any, value: Any, mask: Any, tag: Any) -> Any:
    """Replace the bits of ``mask``, the lowest of each finite lane, by those of ``tag``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kept, added = (_copies(builder, bits) for bits in (builder.not_(values[1]), values[2]))
        bits = builder.or_(builder.and_(builder.bitcast(values[0], INTEGERS), kept), added)
        return builder.bitcast(bits, VECTOR)

    return vector(vector, types.int64, types.int64), lower


@inlined
def aligned_vectors(n_vectors: int) -> Floats:
    """Return vectors of zeros that start on a cache line."""
    memory = np.empty((n_vectors + 1) * LANES)
    for i in range(len(memory)):
        memory[i] = 0.0
    skip = (-np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + n_vectors * LANES].reshape((-1, LANES))


@inlined
def vector_table(n_rows: int, n_columns: int) -> Floats:
    """Return ``aligned_vectors`` in two dimensions. Each new use of np.zeros is slow to compile."""
    return aligned_vectors(n_rows * n_columns).reshape((n_rows, n_columns, LANES))


def _define_operator(operators: list[Any], instruction: str) -> None:
    """Emit the instruction in place. ``overload`` would compile a function for each type."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=_FUSE)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _elementwise(emit, *signature.args)[1](context, builder, signature, values)

    for python_operator in operators:
        type_callable(python_operator)(lambda _: lambda a, b: vector if vector in (a, b) else None)
        for operands in ((vector, vector), (vector, types.Number), (types.Number, vector)):
            lower_builtin(python_operator, *operands)(lower)


_define_operator([operator.add, operator.iadd], "fadd")
_define_operator([operator.sub, operator.isub], "fsub")
_define_operator([operator.mul, operator.imul], "fmul")
_define_operator([operator.truediv], "fdiv")
