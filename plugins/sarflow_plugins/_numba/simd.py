"""Vector registers as numba values, for whichever CPU numba compiles for.

A `Floats` holds `LANES` float32 and an `Ints` as many int32. Arithmetic on `Floats` uses the usual operators,
and broadcasts scalars. Arrays are flat and contiguous. Under NUMBA_BOUNDSCHECK=1 every access is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from sarflow_plugins._numba.compiler import inlined


def _lane_count() -> int:
    """The float32 lanes of the CPU that numba compiles for. A wider vector would be split, and slow."""
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=name, features=features)
    # LLVM knows what a CPU's name implies. Integer vectors need AVX-512 for zmm registers and AVX2 for ymm.
    probe = "define <16 x i32> @f(<16 x i32> %v) { %sum = mul <16 x i32> %v, %v ret <16 x i32> %sum }"
    multiplies = [line for line in machine.emit_assembly(binding.parse_assembly(probe)).splitlines() if "vpmul" in line]
    return 16 if "zmm" in str(multiplies) else 8 if "ymm" in str(multiplies) else 4


LANES = _lane_count()
_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


def aligned(count: int, dtype: Any = np.float32) -> Any:
    """An uninitialised array that starts on a cache line."""
    size = count * np.dtype(dtype).itemsize
    spare = np.empty(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype)


class _Vector(types.Type):  # type: ignore[misc]
    pass


Floats = _Vector(f"float32x{LANES}")
Ints = _Vector(f"int32x{LANES}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector == Floats else _INTS)


def _splat(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, lanes), None))


def _floats(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    return value if kind == Floats else _splat(builder, context.cast(builder, value, kind, types.float32))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any, target: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    if numba.config.BOUNDSCHECK:
        for index in (start, builder.add(start, start.type(getattr(target, "count", 1) - 1))):
            cgutils.do_boundscheck(context, builder, index, view.nitems)
    return builder.bitcast(builder.gep(view.data, [start]), target.as_pointer())


def _arithmetic(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = (_floats(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return Floats(left, right), generate

    @overload(symbol, jit_options={"forceinline": True, "_nrt": False})
    def overloaded(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if Floats in (left, right) else None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def _elementwise(name: str) -> Any:
    @intrinsic
    def apply(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _call(builder, f"llvm.{name}.v{LANES}f32", _FLOATS, *values)

        return Floats(Floats), generate

    return apply


floor, rint, sqrt, absolute = (_elementwise(name) for name in ("floor", "rint", "sqrt", "fabs"))


@intrinsic
def broadcast(typing: Any, scalar: Any) -> Any:
    """`scalar` in every lane."""
    return Floats(scalar), lambda context, builder, signature, values: _floats(context, builder, values[0], scalar)


@intrinsic
def integers(typing: Any, vector: Any) -> Any:
    """`Floats` truncated to `Ints`."""
    return Ints(Floats), lambda context, builder, signature, values: builder.fptosi(values[0], _INTS)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = values[0], LANES
        while (width := width // 2) > 0:
            upper = ir.Constant(_INTS, [(lane + width) % LANES for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, upper))
        return builder.extract_element(vector, _INT(0))

    return types.float32(Floats), generate


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """`array[start : start + LANES]`, from float32 or int32."""
    result, target = (Floats, _FLOATS) if array.dtype == types.float32 else (Ints, _INTS)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], target), align=4)

    return result(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, vector: Any) -> Any:
    """`array[start : start + LANES] = vector`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], values[2].type), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@inlined
def clear(array: Any, start: int, count: int) -> None:
    """`array[start : start + count] = 0`, in whole registers."""
    for n in range(0, count, LANES):
        store(array, start + n, broadcast(0.0))


@intrinsic
def shifted(typing: Any, index: Any, amount: Any) -> Any:
    """`index + amount`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.add(values[0], _splat(builder, builder.trunc(values[1], _INT)))

    return Ints(Ints, types.int64), generate


@intrinsic
def within_register(typing: Any, index: Any) -> Any:
    """Whether every lane of `index` is from 0 to `LANES - 1`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        beyond = builder.icmp_unsigned(">=", values[0], ir.Constant(_INTS, [LANES] * LANES))
        return builder.icmp_unsigned("==", builder.bitcast(beyond, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(Ints), generate


@intrinsic
def permute(typing: Any, vector: Any, index: Any) -> Any:
    """`vector[index]`, for an index that is `within_register`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # LLVM does not always see the one instruction in the portable form below.
        if instruction := {16: "llvm.x86.avx512.permvar.sf.512", 8: "llvm.x86.avx2.permps"}.get(LANES):
            return _call(builder, instruction, _FLOATS, *values)
        result = ir.Constant(_FLOATS, None)
        for lane in map(_INT, range(LANES)):
            picked = builder.extract_element(values[0], builder.extract_element(values[1], lane))
            result = builder.insert_element(result, picked, lane)
        return result

    return Floats(Floats, Ints), generate


@intrinsic
def times_j(typing: Any, vector: Any) -> Any:
    """Interleaved complex numbers, each multiplied by j."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [lane - 1 if lane % 2 else LANES + lane + 1 for lane in range(LANES)]
        return builder.shuffle_vector(values[0], builder.fneg(values[0]), ir.Constant(_INTS, lanes))

    return Floats(Floats), generate


@intrinsic
def multiply_add_cubic(typing: Any, array: Any, start: Any, w: Any, real: Any, imag: Any) -> Any:
    """`array[start : start + 8] += outer([real, imag], [1, w, w², w³]).ravel()`, in one register."""
    eight = ir.VectorType(ir.FloatType(), 8)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def blend(left: Any, right: Any, use_right: Callable[[int], bool]) -> Any:
            lanes = [lane + 8 * use_right(lane) for lane in range(8)]
            return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT, 8), lanes))

        w, real, imag = (_splat(builder, value, 8) for value in values[2:])
        ones = ir.Constant(eight, [1.0] * 8)
        odd, upper = blend(ones, w, lambda lane: lane % 2 == 1), blend(ones, w, lambda lane: lane % 4 >= 2)
        product = builder.fmul(builder.fmul(odd, blend(real, imag, lambda lane: lane >= 4)), builder.fmul(upper, upper))
        address = _address(context, builder, array, values[0], values[1], eight)
        builder.store(builder.fadd(builder.load(address, align=4), product), address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.float32, types.float32, types.float32), generate


@intrinsic
def gather(typing: Any, array: Any, start: Any, length: Any, index: Any) -> Any:
    """`array[start + index]`, with an index outside `0 .. length - 1` taken as `length - 1`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        last = _splat(builder, builder.sub(builder.trunc(values[2], _INT), _INT(1)))
        clamped = builder.select(builder.icmp_unsigned("<", values[3], last), values[3], last)
        result = ir.Constant(_FLOATS, None)
        for lane in map(_INT, range(LANES)):
            at = builder.add(values[1], builder.zext(builder.extract_element(clamped, lane), values[1].type))
            picked = builder.load(_address(context, builder, array, values[0], at, ir.FloatType()))
            result = builder.insert_element(result, picked, lane)
        return result

    return Floats(array, types.intp, types.intp, Ints), generate


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], context.get_data_type(array.dtype)))

    return array.dtype(array, types.intp), generate


@intrinsic
def likely(typing: Any, condition: Any) -> Any:
    """`condition`, with the hint that registers and code layout should favour its being true."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.expect.i1", cgutils.bool_t, values[0], cgutils.true_bit)

    return types.boolean(types.boolean), generate
