"""Vector registers for compiled loops.

A `Lanes` value holds one row of a C-contiguous array, and has the usual arithmetic. LLVM does
not vectorise short gather and scatter loops well by itself; written with these, they run at
the speed of the cache. It splits them to suit any processor.
"""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# Callers omit an intrinsic's first argument, which Numba's annotations do not know.
intrinsic: Any = extending.intrinsic
MASK_WIDTH = 16


class Lanes(types.Type):
    """The Numba type of `width` numbers in one register."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _pack(context: Any, builder: Any, kind: Lanes, elements: list[Any]) -> Any:
    vector = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for lane, element in enumerate(elements):
        vector = builder.insert_element(vector, element, ir.IntType(32)(lane))
    return vector


def _coerce(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Broadcast a scalar, or change the precision of lanes."""
    if not isinstance(source, Lanes):
        scalar = context.cast(builder, value, source, target.dtype)
        return _pack(context, builder, target, [scalar] * target.width)
    if source.dtype == target.dtype:
        return value
    convert = builder.fpext if source.dtype.bitwidth < target.dtype.bitwidth else builder.fptrunc
    return convert(value, context.get_value_type(target))


def _row(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Lanes]:
    """The address and type of a row, for arguments (array, row, lanes)."""
    array, row, like = signature.args
    kind = Lanes(array.dtype, like.width)
    data = context.make_array(array)(context, builder, args[0]).data
    rows = builder.bitcast(data, context.get_value_type(kind).as_pointer())
    return builder.gep(rows, [context.cast(builder, args[1], row, types.intp)]), kind


@intrinsic
def lanes(typing: Any, values: Any) -> Any:
    """Lanes from a tuple of floats, whose length fixes the width at compile time."""
    kind = Lanes(values.dtype, values.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pack(context, builder, kind, cgutils.unpack_tuple(builder, args[0]))

    return kind(values), generate


@intrinsic
def load(typing: Any, array: Any, row: Any, like: Any) -> Any:
    """`array[row]`, in the width and precision of `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, kind = _row(context, builder, signature, args)
        return _coerce(context, builder, builder.load(address, align=4), kind, like)

    return (like(array, row, like), generate) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """`array[row] = value`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, kind = _row(context, builder, signature, args)
        builder.store(_coerce(context, builder, args[2], value, kind), address, align=4)
        return context.get_dummy_value()

    return (types.void(array, row, value), generate) if array.layout == "C" else None


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Ask for `array[row]` to be cached. A row outside the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        byte = ir.IntType(8)
        flag = ir.IntType(32)
        stride = builder.extract_value(view.strides, 0)
        offset = builder.mul(context.cast(builder, args[1], row, types.intp), stride)
        address = builder.gep(builder.bitcast(view.data, byte.as_pointer()), [offset])
        prototype = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # to read, into every level
        return context.get_dummy_value()

    return types.void(array, row), generate


@intrinsic
def widen(typing: Any, value: Any) -> Any:
    """The same lanes in float64, for long sums."""
    kind = Lanes(types.float64, value.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _coerce(context, builder, args[0], value, kind)

    return kind(value), generate


@intrinsic
def recombine(typing: Any, high: Any, low: Any, like: Any) -> Any:
    """A number that is kept as two float32s, in the precision of `like`. float32 needs only one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if like.dtype == high:
            return args[0]
        return builder.fadd(*(builder.fpext(each, ir.DoubleType()) for each in args[:2]))

    return like.dtype(high, low, like), generate


@intrinsic
def across(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = args[0].type.element
        name = f"llvm.vector.reduce.fadd.v{value.width}f{value.dtype.bitwidth}"
        prototype = ir.FunctionType(element, [element, args[0].type])
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(function, [element(0.0), args[0]], fastmath=("reassoc",))

    return value.dtype(value), generate


def _bounded(beyond: str, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    bound = _coerce(context, builder, args[1], *signature.args[::-1])
    return builder.select(builder.fcmp_ordered(beyond, args[0], bound), bound, args[0])


@intrinsic
def at_least(typing: Any, value: Any, floor: Any) -> Any:
    """The larger of each lane and `floor`. NaN stays NaN."""
    return value(value, floor), partial(_bounded, "<")


@intrinsic
def at_most(typing: Any, value: Any, ceiling: Any) -> Any:
    """The smaller of each lane and `ceiling`. NaN stays NaN."""
    return value(value, ceiling), partial(_bounded, ">")


@intrinsic
def as_exponent(typing: Any, value: Any) -> Any:
    """The power of two whose exponent's field holds the lowest bits of each float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.VectorType(ir.IntType(64), value.width)
        shifted = builder.shl(builder.bitcast(args[0], whole), whole([52] * value.width))
        return builder.bitcast(shifted, args[0].type)

    return value(value), generate


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.sqrt.v{value.width}f{value.dtype.bitwidth}"
        prototype = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), args)

    return value(value), generate


@intrinsic
def squared(typing: Any, value: Any) -> Any:
    """Each lane times itself, rounded as a scalar's square is: no later sum is fused with it."""
    return value(value), lambda context, builder, signature, args: builder.fmul(args[0], args[0])


@intrinsic
def leading_zeros(typing: Any, value: Any) -> Any:
    """The number of zero bits above an integer's highest set bit. For 0 that is all of them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], ir.IntType(1)(0))  # the flag would leave 0 undefined

    return (value(value), generate) if isinstance(value, types.Integer) else None


@intrinsic
def below(typing: Any, array: Any, row: Any, limit: Any) -> Any:
    """A bit for each of the `MASK_WIDTH` uint64s in `array[row]`, set if it is below `limit`."""
    kind = Lanes(types.uint64, MASK_WIDTH)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, _ = _row(context, builder, types.void(array, row, kind), args)
        bound = _coerce(context, builder, args[2], limit, kind)
        less = builder.icmp_unsigned("<", builder.load(address, align=8), bound)
        return builder.zext(builder.bitcast(less, ir.IntType(MASK_WIDTH)), ir.IntType(64))

    return types.uint64(array, row, limit), generate


@intrinsic
def come_after(typing: Any, keys: Any, ties: Any, row: Any, key: Any, tie: Any) -> Any:
    """1 in each lane whose pair in `keys[row]` and `ties[row]` sorts after this one, and else 0.

    All are int64, and keys are not negative.
    """
    whole, kind = Lanes(types.int64, MASK_WIDTH), Lanes(types.float64, MASK_WIDTH)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(array: Any, value: Any) -> Any:
            address, _ = _row(context, builder, types.void(array, row, whole), [value, args[2]])
            return builder.load(address, align=8)

        own_key, own_tie = (_coerce(context, builder, x, types.int64, whole) for x in args[3:])
        wins_tie = builder.icmp_signed("<", own_tie, read(ties, args[1]))
        lowered = builder.add(own_key, builder.sext(wins_tie, own_key.type))  # by 1 or by 0
        is_after = builder.icmp_signed("<", lowered, read(keys, args[0]))
        one, zero = (context.get_value_type(kind)([x] * MASK_WIDTH) for x in (1.0, 0.0))
        return builder.select(is_after, one, zero)

    return kind(keys, ties, row, key, tie), generate


@intrinsic
def set_bits(typing: Any, value: Any) -> Any:
    """How many of an integer's bits are set."""
    return value(value), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(typing: Any, value: Any) -> Any:
    """The number of zero bits below an integer's lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return value(value), generate


def _define(instruction: str, *operators: Any) -> None:
    """Overloads would be compiled as functions, once for each pair of types."""

    def typer(context: Any) -> Any:
        return lambda left, right: next((x for x in (left, right) if isinstance(x, Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (
            _coerce(context, builder, value, source, signature.return_type)
            for value, source in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(first, second, flags=("contract",))

    for each in operators:
        extending.type_callable(each)(typer)
        for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            extending.lower_builtin(each, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
