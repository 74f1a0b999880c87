"""Handing many arrays to a kernel as one pointer. Importing this module imports Numba.

Numba passes a tuple of arrays as seven numbers or more for each, through every call, and that takes most of
the time to compile. In a kernel, a `Struct`'s array has `len`, `shape` and integer indices, never negative.
With fewer indices than axes it gives a view.
"""

from __future__ import annotations

import operator
from array import array
from functools import cache
from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils, imputils
from numba.core.typing import templates
from numba.extending import NativeValue, intrinsic, lower_builtin, models, register_model, unbox

_WORD = ir.IntType(64)
_WORDS = _WORD.as_pointer()
_DATA = object.__basicsize__ // 8  # in NumPy's C struct: the object's head, the data, the axes, the shape
_SHAPE = _DATA + 2


class Struct:
    """The base of a dataclass of integers and C-contiguous arrays. Its fields must not be reassigned."""

    def __post_init__(self) -> None:
        words, kinds = [], list[Any]()
        for name, value in vars(self).items():
            whole = isinstance(value, int)
            if not (whole or value.flags.c_contiguous):
                raise ValueError(f"{name} is not contiguous")
            words.append(value if whole else id(value))
            kinds.append(None if whole else (value.dtype, value.ndim))
        self._numba_type_ = _struct_type(type(self).__name__, tuple(vars(self)), tuple(kinds))
        self._words = array("q", words)
        self._address = self._words.buffer_info()[0]

    def __reduce__(self) -> tuple[Any, ...]:  # a copy must point to its own arrays
        return type(self), tuple(getattr(self, name) for name in self._numba_type_.fields)


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields, self._label = fields, name
        super().__init__(f"{name}{fields}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self._label, ()


class _View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"view({dtype}, {ndim})")

    def item(self, index: Any) -> Any:
        """The type at an index. Integers widen, so that no callee is compiled for two widths."""
        indices = index if isinstance(index, types.BaseTuple) else [index]
        if len(indices) > self.ndim or not all(isinstance(i, types.Integer) for i in indices):
            return None
        if len(indices) < self.ndim:
            return _View(self.dtype, self.ndim - len(indices))
        return types.int64 if isinstance(self.dtype, types.Integer) else self.dtype


@cache
def _struct_type(name: str, names: tuple[str, ...], kinds: tuple[Any, ...]) -> _StructType:
    fields = [_View(from_dtype(kind[0]), kind[1]) if kind else types.int64 for kind in kinds]
    return _StructType(name, dict(zip(names, fields, strict=True)))


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORDS)


@register_model(_View)
class _ViewModel(models.PrimitiveModel):
    """The addresses of the data and of the shape."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.ArrayType(_WORDS, 2))


@unbox(_StructType)
def _unbox(kind: Any, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    words = c.builder.inttoptr(c.pyapi.long_as_longlong(address), _WORDS)
    c.pyapi.decref(address)
    return NativeValue(words)


def _word(builder: Any, words: Any, index: int, kind: Any = _WORD) -> Any:
    """Read what cannot change while a kernel runs, so that the read may leave any loop."""
    word = builder.load(
        builder.bitcast(builder.gep(words, [_WORD(index)]) if index else words, kind.as_pointer())
    )
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


@templates.infer_getattr
class _StructFields(templates.AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: Any, name: str) -> Any:
        return struct.fields.get(name)


@templates.infer_getattr
class _ViewShape(templates.AttributeTemplate):
    key = _View

    def resolve_shape(self, view: Any) -> Any:
        return types.UniTuple(types.int64, view.ndim)


@templates.infer_global(operator.getitem)
class _GetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        item = isinstance(arguments[0], _View) and arguments[0].item(arguments[1])
        return item(*map(types.unliteral, arguments)) if item else None


@templates.infer_global(operator.setitem)
class _SetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        view, index, _ = arguments
        fits = isinstance(view, _View) and isinstance(view.item(index), types.Number)
        return types.none(view, types.unliteral(index), view.dtype) if fits else None


@templates.infer_global(len)
class _Length(templates.AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return types.int64(*arguments) if isinstance(arguments[0], _View) else None


@imputils.lower_getattr_generic(_StructType)
def _field(context: Any, builder: Any, struct: Any, words: Any, name: str) -> Any:
    place = list(struct.fields).index(name)
    if not isinstance(struct.fields[name], _View):
        return _word(builder, words, place)
    source = _word(builder, words, place, _WORDS)
    return cgutils.pack_array(builder, [_word(builder, source, at, _WORDS) for at in (_DATA, _SHAPE)])


@imputils.lower_getattr(_View, "shape")
def _shape(context: Any, builder: Any, kind: Any, view: Any) -> Any:
    shape = builder.extract_value(view, 1)
    return cgutils.pack_array(builder, [_word(builder, shape, axis) for axis in range(kind.ndim)])


@lower_builtin(len, _View)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _word(builder, builder.extract_value(arguments[0], 1), 0)


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of an item, and that of the shape."""
    (kind, index, *_), several = signature.args, isinstance(signature.args[1], types.BaseTuple)
    parts = zip(index, cgutils.unpack_tuple(builder, arguments[1])) if several else [(index, arguments[1])]  # noqa: B905
    offset, *rest = (context.cast(builder, value, given, types.int64) for given, value in parts)
    data, shape = (builder.extract_value(arguments[0], half) for half in (0, 1))
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, _word(builder, shape, axis), flags=["nsw"])
        offset = builder.add(offset, rest[axis - 1], flags=["nsw"]) if axis <= len(rest) else offset
    data = builder.bitcast(data, context.get_data_type(kind.dtype).as_pointer())
    return builder.gep(data, [offset], inbounds=True), shape


@lower_builtin(operator.getitem, _View, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (item, shape), kind, result = (
        _locate(context, builder, signature, arguments),
        signature.args[0],
        signature.return_type,
    )
    if isinstance(result, _View):
        shape = builder.gep(shape, [_WORD(kind.ndim - result.ndim)])
        return cgutils.pack_array(builder, [builder.bitcast(item, _WORDS), shape])
    return context.cast(builder, context.unpack_value(builder, kind.dtype, item), kind.dtype, result)


@lower_builtin(operator.setitem, _View, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _locate(context, builder, signature, arguments)[0])
    return context.get_dummy_value()


@intrinsic
def scratch(typing_context: Any, small: Any, shared: Any) -> Any:
    """``scratch(small, shared)``: a 3 by 3 matrix on the stack, to stay in registers, or else `shared`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, ir.DoubleType(), size=9)
        shape = context.insert_unique_const(builder.module, ".shape", ir.ArrayType(_WORD, 2)([3, 3]))
        own = cgutils.pack_array(builder, [builder.bitcast(part, _WORDS) for part in (data, shape)])
        return builder.select(arguments[0], own, arguments[1])

    return shared(types.boolean, shared), generate


@intrinsic
def multiply(typing_context: Any, dgemm: Any, transpose: Any, a: Any, b: Any, inner: Any, out: Any) -> Any:
    """``multiply(dgemm, transpose, a, b, inner, out)``: ``a @ b``, or ``a.T @ b``, over `inner` terms.

    `dgemm` is the address of BLAS's routine, for which our matrices lie transposed.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def at(value: Any) -> Any:
            value = builder.trunc(value, ir.IntType(32)) if value.type == _WORD else value
            return builder.bitcast(cgutils.alloca_once_value(builder, value), _WORDS)

        address, flip, left, right, depth, result = arguments
        data = [builder.extract_value(view, 0) for view in (right, left, result)]
        widths = [at(_word(builder, builder.extract_value(view, 1), 1)) for view in (right, left, result)]
        plain, flipped = (ir.IntType(8)(ord(letter)) for letter in "NT")
        given = [at(plain), at(builder.select(flip, flipped, plain)), widths[2]]
        given += [at(_word(builder, builder.extract_value(result, 1), 0)), at(depth), at(ir.DoubleType()(1))]
        given += [data[0], widths[0], data[1], widths[1], at(ir.DoubleType()(0)), data[2], widths[2]]
        routine = ir.FunctionType(ir.VoidType(), [_WORDS] * len(given))
        builder.call(builder.inttoptr(address, routine.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(types.int64, types.boolean, a, b, types.int64, out), generate
