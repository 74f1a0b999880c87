"""Expressions: an immutable graph with NumPy's shapes and broadcasting.

A node is (op, args, shape, data). The operations are:

- leaves: "const" (data is the array), "symbol" (a `Variable`), "time", "horizon", and "phase_start" and
  "phase_end" (data is the phase's number);
- elementwise: the names in `UNARY` and `BINARY`, "where", "apply" (data is an `Atom`), and "apply_with",
  whose last operand is the atom's values;
- on the operands flattened in C order: "gather" (data is the indices), "concat", "linear" (data is a
  sparse matrix), "total", "largest", "norm" (data is the order), "matmul", and "lookup" (array, index);
- in time: "dot", "next", "initial", "final", "at" (expression, time), "delay" (a variable or a series, the
  running time at which it is read), "switches", and "integral", "sum_over_time" and "max_over_time" (data is
  a phase's number, or None).
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from enum import IntFlag
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, Self

import numpy as np

from ocdsl.errors import ModelError, Source, warn
from ocdsl.limits import MAX_EXPRESSION_DEPTH

if TYPE_CHECKING:
    from .model import DeclaredModel

UNARY = (
    *("neg", "abs", "sign", "floor", "ceil", "sqrt", "exp", "log", "log1p", "expm1", "sin", "cos", "tan"),
    *("asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "not"),
)
RELATIONS = ("le", "lt", "ge", "gt", "eq", "ne")
BINARY = ("add", "sub", "mul", "div", "pow", "atan2", "maximum", "minimum", "and", "or", *RELATIONS)


class Has(IntFlag):
    """What an expression contains."""

    RUNNING = 1  # a state, a control or the time, outside any instant or integral
    UNKNOWN = 2  # anything that the solver chooses
    PARAMETER = 4
    DOT = 8
    NEXT = 16
    DATA = 32  # a series, a look-up, or a table whose values are an expression
    MEMORY = 64  # a delay, or a count of switches


_RUNNING = int(Has.RUNNING)
SERIES_ADVICE = 'For data in time, write price = m.series("price", values), and use price like a number.'
_refused_index: list[Any] = [None]


class Atom(Protocol):
    """A scalar function that lowers itself, such as a table."""

    name: str

    def lower(self, *operands: Any, values: Any = None, inline: bool = False) -> Any: ...


def _operator(op: str, swapped: bool = False) -> Callable[[Expr, Any], Expr]:
    def method(self: Expr, other: Any) -> Expr:
        return elementwise(op, other, self) if swapped else elementwise(op, self, other)

    return method


class Expr:
    """A symbolic scalar, vector or matrix. Build it with arithmetic and the functions of `ocdsl`."""

    # `model` comes first so that pickle reaches the model, which lists its nodes without recursion.
    __slots__ = ("model", "op", "args", "shape", "data", "flags", "depth")  # noqa: RUF023
    __array_priority__ = 1000
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas hands its operators over

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Python lets a subclass on the right go first, which would turn `x.dot == v` into `v == x.dot`.
        # As siblings, neither an operation nor a variable has that privilege.
        return object.__new__(_Operation if cls is Expr else cls)  # type: ignore[return-value]

    def __init__(
        self,
        op: str,
        args: tuple[Expr, ...],
        shape: tuple[int, ...],
        data: Any = None,
        *,
        adds: int = 0,
        timeless: bool = False,
        model: DeclaredModel | None = None,
    ) -> None:
        flags, depth = int(adds), 0
        for arg in args:
            flags, depth = flags | arg.flags, max(depth, arg.depth + 1)
            if arg.model is not None and arg.model is not model:
                if model is not None:
                    raise foreign(arg, model)
                model = arg.model
        if depth > MAX_EXPRESSION_DEPTH:
            raise ModelError(
                f"This expression is nested more than {MAX_EXPRESSION_DEPTH:,} deep. "
                "Use vectors and oc.sum in place of a long loop."
            )
        self.model: DeclaredModel | None = model
        self.op, self.args, self.shape, self.data = op, args, shape, data
        self.flags: int = flags & ~_RUNNING if timeless else flags
        self.depth: int = depth

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dot(self) -> Expr:
        """The time derivative, by the chain rule."""
        return Expr("dot", (self,), self.shape, adds=Has.DOT)

    @property
    def next(self) -> Expr:
        """The value at the next stage, or just after a jump."""
        return Expr("next", (self,), self.shape, adds=Has.NEXT)

    @property
    def initial(self) -> Expr:
        """The value at the start."""
        return Expr("initial", (self,), self.shape, timeless=True)

    @property
    def final(self) -> Expr:
        """The value at the final time."""
        return Expr("final", (self,), self.shape, timeless=True)

    def at(self, time: Any) -> Expr:
        """The value at an instant: a number, a fraction of `m.horizon`, or a phase's start or end.

        An array of instants gives one row for each. ``e.at(m.t - d)`` is ``e.delay(d)``.

        Examples
        --------
        >>> import ocdsl as oc
        >>> x = oc.Model("example", horizon=1).state("x", size=2)
        >>> x.at([0.25, 0.5, 1]).shape
        (3, 2)
        """
        time = as_expr(time)
        if time.shape:
            if not time.size:
                raise ModelError(".at needs one or more times.")
            return concatenate([self.at(each) for each in time], (*time.shape, *self.shape))
        if time.flags & Has.RUNNING:
            return read_at(self, time)
        return Expr("at", (self, time), self.shape, timeless=True)

    def delay(self, lag: Any) -> Expr:
        """The value `lag` earlier: a number, a parameter or a static unknown.

        Before the start, a state or a control is its `history`.

        Examples
        --------
        >>> import ocdsl as oc
        >>> u = oc.Model("example", horizon=10).control("u", history=1)
        >>> 2 * u.delay(3)
        2 * u.at(t - 3)
        """
        lag = as_expr(lag)
        if lag.shape or (lag.op == "const" and not 0 <= lag.data < math.inf):
            raise ModelError(f"A delay must be one finite time, zero or more, not {lag}.")
        if self.model is None or (lag.op == "const" and lag.data == 0):
            return self
        return read_at(self, self.model.t - lag)

    @property
    def T(self) -> Expr:
        return self if self.ndim < 2 else gather(self, self._indices().T)

    def reshape(self, *shape: Any) -> Expr:
        try:
            return gather(self, self._indices().reshape(*shape))
        except ValueError:
            raise ModelError(f"{self} has shape {self.shape}, which cannot become {shape}.") from None

    def sum(self, axis: int | None = None) -> Expr:
        if axis is None or self.ndim < 2:
            return Expr("total", (self,), ())
        return matmul(self.T if axis % 2 == 0 else self, np.ones(self.shape[axis]))

    def _indices(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def __getitem__(self, key: Any) -> Expr:
        if isinstance(key, Expr):
            return lookup(self, key)
        try:
            if isinstance(key, tuple) and any(isinstance(part, Expr) for part in key):
                return _lookup_along(self, key)
            return gather(self, self._indices()[key])
        except (IndexError, TypeError):
            raise ModelError(f"{self} has shape {self.shape}, so it has no entry [{key}].") from None

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self} is a scalar and has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expr]:
        return (self[i] for i in range(len(self)))

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", True)
    __and__, __rand__ = _operator("and"), _operator("and", True)
    __or__, __ror__ = _operator("or"), _operator("or", True)
    __le__, __lt__, __ge__, __gt__ = _operator("le"), _operator("lt"), _operator("ge"), _operator("gt")
    __eq__, __ne__ = _operator("eq"), _operator("ne")  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> Expr:
        return elementwise("neg", self)

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return elementwise("abs", self)

    def __round__(self, digits: int | None = None) -> Expr:
        unit = 10.0 ** (digits or 0)
        return elementwise("floor", self * unit + 0.5) / unit

    def __invert__(self) -> Expr:
        return elementwise("not", self)

    def __floordiv__(self, other: Any) -> Expr:
        return elementwise("floor", self / other)

    def __rfloordiv__(self, other: Any) -> Expr:
        return elementwise("floor", as_expr(other) / self)

    def __mod__(self, other: Any) -> Expr:
        return self - (self // other) * other

    def __rmod__(self, other: Any) -> Expr:
        return as_expr(other) % self

    def __matmul__(self, other: Any) -> Expr:
        return matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expr:
        return matmul(other, self)

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"{self} is symbolic, so Python cannot tell whether it is true. In place of `if`, write "
            "oc.where(condition, a, b); of `and` and `or`, & and |; of max() and min(), oc.maximum and "
            "oc.minimum; and of 0 <= x <= 1, the two constraints 0 <= x, x <= 1, or bounds=(0, 1)."
        )

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"{self} is symbolic and has no number yet. Use oc.sin, oc.exp, oc.floor and so on in place of "
            "the math module, oc.vector(...) in place of a float array, and sol[...] to read a result."
        )

    def __index__(self) -> NoReturn:
        _refused_index[0] = id(self), *_instruction()
        raise self._no_index()

    def _no_index(self) -> ModelError:
        return ModelError(
            f"{self} is symbolic, so it cannot index a list or an array. Declare the data with m.parameter, "
            f"or wrap it in oc.vector(...), and index that. {SERIES_ADVICE}"
        )

    def __call__(self, *arguments: Any) -> NoReturn:
        if any(map(is_pandas, arguments)):  # pandas calls an index that can be called
            raise self._no_index()
        if self.op == "dot":
            raise ModelError("`.dot` is the time derivative here. For a product, write x @ y, not x.dot(y).")
        raise ModelError(
            f"{self} is not a function. For its value at a time, write .at(t), .initial or .final."
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype) != object:
            self.__float__()
        code, place = _instruction()
        if _refused_index[0] == (id(self), code, place):  # NumPy swallowed that error, and tries again
            raise self._no_index()
        # One opaque object makes SciPy's sparse `A @ x` hand over to __rmatmul__. The @ of pandas never
        # hands over, and needs the entries.
        by_entry = code.co_name == "dot" and "pandas" in code.co_filename
        if (
            by_entry
            and (left := getattr(sys._getframe(1).f_locals.get("self"), "shape", self.shape[:1]))[-1:]
            != self.shape[:1]
        ):
            raise ModelError(
                f"The shapes {left} and {self.shape} do not match in a product with @. {SERIES_ADVICE}"
            )
        holder = np.empty(self.shape if by_entry else (), dtype=object)
        for index in np.ndindex(holder.shape):
            holder[index] = self[index] if index else self
        return holder

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        from .numpy_bridge import ufunc_call

        return ufunc_call(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        from .numpy_bridge import function_call

        return function_call(function, arguments, keywords)

    if not TYPE_CHECKING:  # or a type checker would let every misspelt attribute pass

        def __getattr__(self, name: str) -> Any:
            from .numpy_bridge import method

            return method(self, name)

    def __repr__(self) -> str:
        from .text import text

        return text(self)


class _Operation(Expr):
    __slots__ = ()


class Variable(Expr):
    """A declared state, control, algebraic variable, static unknown ("variable"), parameter or series."""

    __slots__ = ("kind", "name", "source")

    def __init__(
        self, model: DeclaredModel, kind: str, name: str, shape: tuple[int, ...], source: Source | None
    ):
        adds = _KINDS.get(kind, Has.RUNNING | Has.UNKNOWN)
        super().__init__("symbol", (), shape, adds=adds, model=model)
        self.kind, self.name, self.source = kind, name, source


_KINDS = {
    "parameter": Has.PARAMETER,
    "variable": Has.UNKNOWN,
    "series": Has.RUNNING | Has.PARAMETER | Has.DATA,
}


def _instruction() -> tuple[Any, int]:
    """The code, and the place in it, from which the calling method was called."""
    frame = sys._getframe(2)
    return frame.f_code, frame.f_lasti


def foreign(expr: Expr, model: DeclaredModel) -> ModelError:
    assert expr.model is not None
    return ModelError(
        f"{expr} belongs to another model ({expr.model.name!r}), and cannot be used with {model.name!r}. "
        "Declare it again in the model that needs it."
    )


def is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def is_pandas(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy")


def holds_expressions(value: Any) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return any(map(holds_expressions, value.flat if isinstance(value, np.ndarray) else value))
    return isinstance(value, Expr)


def as_floats(value: Any) -> np.ndarray:
    """A new array of floats, with NaN for what is masked or missing. Dates and complex numbers raise."""
    if is_pandas(value):
        plain = value.to_numpy()
        value = value.to_numpy(na_value=np.nan) if plain.dtype == object else plain
    array = np.asanyarray(value)
    if array.dtype.kind in "cmM":
        raise TypeError("not real numbers")
    return np.array(
        np.ma.filled(array.astype(float), np.nan) if hasattr(array, "mask") else array, dtype=float
    )


def as_expr(value: Any) -> Expr:
    """An expression from a number, an array, or nested sequences that may hold expressions."""
    if isinstance(value, Expr):
        return value
    if is_sparse(value):
        raise ModelError("A sparse matrix can only multiply a vector: write A @ x.")
    if is_pandas(value) and holds_expressions(value.to_numpy()):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        return as_expr(value.tolist())
    if isinstance(value, list | tuple) and any(
        isinstance(v, Expr | list | tuple | np.ndarray) for v in value
    ):
        rows = [as_expr(v) for v in value]
        if len({row.shape for row in rows}) > 1:
            raise ModelError(f"The shapes {[r.shape for r in rows][:8]} differ. To join them, use oc.vector.")
        return concatenate(rows, (len(rows), *rows[0].shape))
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        array = as_floats(value)
    except (TypeError, ValueError):
        hint = " Convert it with oc.from_sympy." if type(value).__module__.startswith("sympy") else ""
        raise ModelError(f"Expected a real number, an array or an expression, not {value!r}.{hint}") from None
    if np.isnan(array).any():
        where = f" at index {', '.join(map(str, np.argwhere(np.isnan(array))[0]))}" if array.ndim else ""
        what = "masked" if np.ma.is_masked(value) else "NaN"
        raise ModelError(f"A constant here is {what}{where}. Check the data that it was computed from.")
    return Expr("const", (), array.shape, array)


def concatenate(parts: list[Expr], shape: tuple[int, ...]) -> Expr:
    if all(part.op == "const" for part in parts):
        return as_expr(np.concatenate([part.data.ravel() for part in parts]).reshape(shape))
    return Expr("concat", tuple(parts), shape)


def gather(expr: Expr, indices: np.ndarray) -> Expr:
    indices = np.asarray(indices)
    if expr.op == "const":
        return as_expr(expr.data.ravel()[indices])
    return Expr("gather", (expr,), indices.shape, indices.flatten())


def lookup(array: Expr, index: Expr) -> Expr:
    if not array.shape or index.shape:
        raise ModelError(f"{array}[{index}] needs an array and one scalar index.")
    return Expr("lookup", (array, index), array.shape[1:], adds=Has.DATA)


def _lookup_along(array: Expr, key: tuple[Any, ...]) -> Expr:
    """``array[key]``, where some parts of the key are expressions."""
    at = next(i for i, part in enumerate(key) if isinstance(part, Expr))
    before, after = key[:at], key[at + 1 :]
    if any(isinstance(part, Expr) for part in after):
        if not before:
            return lookup(array, key[0])[after]
        return array[(*before, *[slice(None)] * (len(key) - at))][(..., *key[at:])]
    axis = sum(part is not None for part in before)
    if any(part is Ellipsis for part in before):
        axis = array.ndim - 1 - sum(part is not None for part in after)
    first = np.asarray(array._indices()[(*before, 0, *after)])
    steps = math.prod(array.shape[axis + 1 :]) * np.arange(array.shape[axis])
    return lookup(gather(array, np.add.outer(steps, first)), key[at])


def read_at(expr: Expr, time: Expr) -> Expr:
    """An expression with its time, and each variable that varies, read at another time."""
    new: dict[int, Expr] = {}
    for node in nodes([expr], lambda n: bool(n.flags & _RUNNING)):
        args = tuple(new.get(id(arg), arg) for arg in node.args)
        if node.op == "time":
            new[id(node)] = time
        elif node.flags & _RUNNING and node.op in ("symbol", "delay"):
            operands = (node.args[0], args[1]) if args else (node, time)
            fixed = not operands[1].flags & _RUNNING
            new[id(node)] = Expr("delay", operands, node.shape, adds=Has.MEMORY, timeless=fixed)
        elif node.flags & _RUNNING:
            new[id(node)] = Expr(node.op, args, node.shape, node.data, adds=node.flags & ~_RUNNING)
    return new.get(id(expr), expr)


def elementwise(op: str, *operands: Any, data: Any = None) -> Expr:
    args = tuple(map(as_expr, operands))
    shape = args[0].shape
    if any(arg.shape != shape for arg in args):
        try:
            shape = np.broadcast_shapes(*(arg.shape for arg in args))
        except ValueError:
            described = " and ".join(f"{arg} has shape {arg.shape}" for arg in args)
            advice = f" {SERIES_ADVICE}" * any(arg.shape and not arg.flags & Has.UNKNOWN for arg in args)
            raise ModelError(
                f"The shapes do not match: {described}. Index or resize one of them.{advice}"
            ) from None
        _notice_data(args)
    return Expr(op, args, shape, data)


def _notice_data(args: tuple[Expr, ...]) -> None:
    """Warn where a variable meets an array with one value for each stage, which broadcasts."""
    moving = [arg for arg in args if arg.flags & _RUNNING and arg.flags & Has.UNKNOWN]
    if moving and moving[0].model is not None and all(arg.size == 1 for arg in moving):
        for arg in args:
            constant = arg.ndim == 1 and not arg.flags & (Has.RUNNING | Has.UNKNOWN)
            if constant and moving[0].model._matches_time(arg.size):
                warn(
                    f"{arg} has a value for each step in time, but here all {arg.size} of them meet "
                    f"{moving[0]} at every time, as a vector. {SERIES_ADVICE}"
                )


def apply(atom: Atom, *operands: Any, values: Expr | None = None) -> Expr:
    """An atom applied entry by entry."""
    result = elementwise("apply", *operands, data=atom)
    if values is None:
        return result
    return Expr("apply_with", (*result.args, values), result.shape, atom, adds=Has.DATA)


def matmul(left: Any, right: Any) -> Expr:
    if is_sparse(right):
        return matmul(right.T, as_expr(left).T).T
    a, b = left if is_sparse(left) else as_expr(left), as_expr(right)
    if not (1 <= len(a.shape) <= 2 and 1 <= b.ndim <= 2 and a.shape[-1] == b.shape[0]):
        raise ModelError(
            f"The shapes {a.shape} and {b.shape} do not match in a product with @. The inner sizes must be "
            "equal; for a scalar, use *."
        )
    shape = (*a.shape[:-1], *b.shape[1:])
    if isinstance(a, Expr):
        return Expr("matmul", (a, b), shape)
    matrix = a.reshape((-1, a.shape[-1])).tocsc().astype(float)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise ModelError("This sparse matrix holds NaN or infinity. Check the data that it came from.")
    return Expr("linear", (b,), shape, matrix)


def nodes(roots: Iterable[Expr], enter: Callable[[Expr], bool] | None = None) -> Iterator[Expr]:
    """Each node once, operands first, without recursion. `enter` says whether to visit a node's operands."""
    seen: set[int] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, expanded = pending.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            pending.append((node, True))
            if enter is None or enter(node):
                pending.extend((arg, False) for arg in reversed(node.args))
