"""The numba type behind `lanes`, and the LLVM vector instructions of its operations."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"{dtype}x{width}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    else:
        parts = zip([args[1]], [index_type], strict=True)
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    array = context.make_array(array_type)(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    vector = context.get_value_type(LanesType(array_type.dtype, width))
    return builder.bitcast(first, vector.as_pointer())


def _addresses(array: Any, index: Any) -> bool:
    axes = len(index) if isinstance(index, types.BaseTuple) else 1
    return isinstance(array, types.Array) and array.layout == "C" and array.ndim == axes


def _coerce(context: Any, builder: Any, value: Any, given: Any, wanted: LanesType) -> Any:
    """A scalar or lanes as lanes of the wanted type."""
    vector = context.get_value_type(wanted)
    if not isinstance(given, LanesType):
        scalar = context.cast(builder, value, given, wanted.dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), wanted.width)(None)
        return builder.shuffle_vector(first, first, zeros)
    if value.type == vector:
        return value
    return getattr(builder, _conversion(given.dtype, wanted.dtype))(value, vector)


def _conversion(source: Any, target: Any) -> str:
    grows = getattr(source, "bitwidth", 1) < target.bitwidth
    if isinstance(source, types.Float):
        if isinstance(target, types.Float):
            return "fpext" if grows else "fptrunc"
        return "fptosi" if target.signed else "fptoui"
    signed = getattr(source, "signed", False)
    if isinstance(target, types.Float):
        return "sitofp" if signed else "uitofp"
    return ("sext" if signed else "zext") if grows else "trunc"


def _common(left: Any, right: Any) -> LanesType | None:
    """The type of an operation on lanes; None unless the types agree without losing anything."""
    if not isinstance(left, LanesType):
        return _common(right, left) if isinstance(right, LanesType) else None
    scalars: tuple[Any, ...] = (types.Integer, types.Boolean)
    if isinstance(left.dtype, types.Float):
        scalars += (types.Float,)
    return left if left == right or isinstance(right, scalars) else None


def load(array: Any, index: Any, width: Any) -> Any:
    if not (_addresses(array, index) and isinstance(width, types.IntegerLiteral)):
        return None
    kind = LanesType(array.dtype, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args, kind.width)
        return builder.load(pointer, align=1, typ=context.get_value_type(kind))

    return kind(array, index, width), generate


def store(array: Any, index: Any, values: Any) -> Any:
    if not (_addresses(array, index) and array.mutable and isinstance(values, LanesType)):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        converted = _coerce(context, builder, args[2], values, LanesType(array.dtype, values.width))
        builder.store(converted, _pointer(context, builder, signature, args, values.width), align=1)

    return types.none(array, index, values), generate


def splat(value: Any, width: Any) -> Any:
    if not isinstance(width, types.IntegerLiteral):
        return None
    kind = LanesType(types.unliteral(value), width.literal_value)
    return kind(value, width), lambda c, b, _, args: _coerce(c, b, args[0], value, kind)


def where(mask: Any, chosen: Any, other: Any) -> Any:
    kind = _common(chosen, other)
    if not isinstance(chosen, LanesType) and not isinstance(other, LanesType):
        whole = isinstance(chosen, types.Integer) and isinstance(other, types.Integer)
        kind = LanesType(types.int32 if whole else types.float32, mask.width)
    if kind is None or mask != LanesType(types.boolean, kind.width):
        return None

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = _coerce(context, builder, args[1], chosen, kind)
        return builder.select(args[0], first, _coerce(context, builder, args[2], other, kind))

    return kind(mask, chosen, other), generate


def convert(values: Any, dtype: Any) -> Any:
    kind = LanesType(dtype.instance_type, values.width)
    return kind(values, dtype), lambda c, b, _, args: _coerce(c, b, args[0], values, kind)


def reinterpret(values: Any, dtype: Any) -> Any:
    kind = LanesType(dtype.instance_type, values.width)
    return kind(values, dtype), lambda c, b, _, args: b.bitcast(args[0], c.get_value_type(kind))


def lane(values: Any, position: Any) -> Any:
    return values.dtype(values, position), lambda c, b, _, args: b.extract_element(*args)


def total(values: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector, width = args[0], values.width
        if values.dtype == types.boolean:
            bits = builder.bitcast(vector, ir.IntType(width))
            return builder.icmp_unsigned("!=", bits, bits.type(0))
        add = builder.fadd if isinstance(values.dtype, types.Float) else builder.add
        while width > 1:
            width //= 2
            picks = ir.VectorType(ir.IntType(32), width)
            halves = (picks(list(range(first, first + width))) for first in (0, width))
            vector = add(*(builder.shuffle_vector(vector, vector, half) for half in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return values.dtype(values), generate


def _unary(emit: Callable[[Any, Any, LanesType], Any]) -> Any:
    def apply(values: Any) -> Any:
        return values(values), lambda c, builder, _, args: emit(builder, args[0], values)

    return apply


def llvm_function(name: str) -> Any:
    def emit(builder: Any, value: Any, kind: LanesType) -> Any:
        full_name = f"llvm.{name}.v{kind.width}f{kind.dtype.bitwidth}"
        shape = ir.FunctionType(value.type, [value.type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, full_name), [value]
        )

    return _unary(emit)


def _binary(for_floats: str | None, for_integers: str | None) -> Any:
    def apply(left: Any, right: Any) -> Any:
        kind = _common(left, right)
        if kind is None:
            return None
        floats, signed = isinstance(kind.dtype, types.Float), getattr(kind.dtype, "signed", False)
        name = for_floats if floats else for_integers
        if name is None:
            return None

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            first = _coerce(context, builder, args[0], left, kind)
            second = _coerce(context, builder, args[1], right, kind)
            if name.isidentifier():
                return getattr(builder, "lshr" if name == "ashr" and not signed else name)(
                    first, second
                )
            if floats:  # as in numpy, only != holds for NaN
                compare = builder.fcmp_unordered if name == "!=" else builder.fcmp_ordered
            else:
                compare = builder.icmp_signed if signed else builder.icmp_unsigned
            return compare(name, first, second)

        result = kind if name.isidentifier() else LanesType(types.boolean, kind.width)
        return result(left, right), generate

    return apply


def register(function: Callable, compiled: Any, from_scalars: bool = False) -> None:
    """Make `function` mean `compiled` in numba, emitted in place with no call between.

    `compiled` takes the argument types, and gives a signature and its code generator, or None.
    numba's `overload` would compile a function for each operator, many times slower.
    """

    def typed(arguments: Any) -> Any:
        if not from_scalars and not any(isinstance(each, LanesType) for each in arguments):
            return None
        return compiled(*arguments)

    class Template(AbstractTemplate):
        key = function
        prefer_literal = from_scalars

        def generic(self, arguments: Any, keywords: Any) -> Any:
            found = None if keywords else typed(arguments)
            return found and found[0]

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return typed(signature.args)[1](context, builder, signature, args)

    infer_global(function)(Template)
    if function.__module__ not in ("_operator", "builtins"):  # these have other meanings too
        lower_builtin(function, types.VarArg(types.Any))(lower)
        return
    lower_builtin(function, LanesType)(lower)
    for pair in ((LanesType, types.Any), (types.Number, LanesType), (types.Boolean, LanesType)):
        lower_builtin(function, *pair)(lower)
    lower_builtin(function, LanesType, LanesType)(lower)


def register_operators() -> None:
    register(abs, llvm_function("fabs"))
    register(operator.neg, _unary(_negate))
    register(operator.invert, _unary(lambda builder, value, _: builder.not_(value)))
    for name, instructions in {
        "add": ("fadd", "add"),
        "sub": ("fsub", "sub"),
        "mul": ("fmul", "mul"),
        "truediv": ("fdiv", None),
        "and": (None, "and_"),
        "or": (None, "or_"),
        "xor": (None, "xor"),
        "lshift": (None, "shl"),
        "rshift": (None, "ashr"),
    }.items():
        for spelling in (f"__{name}__", f"__i{name}__"):
            register(getattr(operator, spelling), _binary(*instructions))
    for name, symbol in {
        "lt": "<",
        "le": "<=",
        "gt": ">",
        "ge": ">=",
        "eq": "==",
        "ne": "!=",
    }.items():
        register(getattr(operator, name), _binary(symbol, symbol))


def _negate(builder: Any, value: Any, kind: LanesType) -> Any:
    return builder.fneg(value) if isinstance(kind.dtype, types.Float) else builder.neg(value)
