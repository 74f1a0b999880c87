"""Kernels on a `Workspace`, translated from a small part of Python straight to LLVM.

Numba takes seconds to compile a kernel, too long to do once for each size of a model. This takes a fraction
of a second, and knows the width of the `Rows`, so that a row lives in vector registers.

A kernel has annotated arguments, and uses numbers, arithmetic, comparisons, ``if``, ``while``, ``for`` over a
``range``, its module's constants and other kernels, ``min``, ``max``, ``abs``, ``math.sqrt``, and `call`.
``rows[i]`` is a whole row, which also has ``.sum()`` and ``.max()``. A variable keeps the type of its first
value. No index is checked, and none may be negative.
"""

import ast
import ctypes
import hashlib
import inspect
import itertools
import math
import struct
from collections.abc import Callable, Iterable
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

from ocdsl.arrays import Array
from ocdsl.clock import compiling

from . import cache_folder
from .workspace import ARRAYS, CACHE_LINE, Workspace

_NUMBERS = ("bool", "int", "float", "row")
"""Each converts to those after it."""
_SCALARS = {"bool": "i1", "int": "i64", "float": "double", "None": "void"}
_CTYPES = {"bool": ctypes.c_bool, "int": ctypes.c_int64, "float": ctypes.c_double, "None": None}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_ORDER = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}


def call(address: int, inputs: Array, outputs: Array) -> None:
    """In a kernel, run the `Native` function at an address."""
    raise TypeError("only a translated kernel can call an address")


def translate(
    kernels: Iterable[Callable[..., Any]], workspace: type[Workspace] = Workspace, width: int = 4
) -> Any:
    """The kernels by name, as functions that take the address of a workspace or an array in its place."""
    with compiling():
        module = _Module(workspace, width, tuple(kernels))
        engine = _loaded(module.assembly())
    found = SimpleNamespace()
    for kernel in module.public:
        kinds = _signature(kernel)
        signature = ctypes.CFUNCTYPE(*(_CTYPES.get(kind, ctypes.c_void_p) for kind in kinds))  # type: ignore[arg-type]
        function: Any = signature(engine.get_function_address(_symbol(kernel)))
        function.engine = engine  # the code lives as long as this
        setattr(found, kernel.__name__, function)
    return found


def _loaded(assembly: str) -> Any:
    """The engine that holds some code, which is kept on disk behind its own checksum."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    host = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    machine = llvm.Target.from_default_triple().create_target_machine(opt=2, jit=True, **host)
    key, context = repr((assembly, host, machine.triple, llvm.llvm_version_info)), llvm.create_context()
    name = f"translated-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    kept = cache_folder.read(name) or b""
    if hashlib.sha256(code := kept[32:]).digest() != kept[:32]:
        module, tuning = llvm.parse_assembly(assembly, context), llvm.create_pipeline_tuning_options(1)
        tuning.loop_unrolling = tuning.loop_vectorization = False  # the rows are vectors already
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        passes = llvm.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        code = machine.emit_object(module)
        cache_folder.write(name, hashlib.sha256(code).digest() + code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", context), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


@cache
def _definition(kernel: Callable[..., Any]) -> Any:
    return ast.parse(inspect.getsource(kernel)).body[0]


def _signature(kernel: Callable[..., Any]) -> list[str]:
    """The kind of the result, and then those of the arguments."""
    definition = _definition(kernel)
    return [ast.unparse(a) for a in (definition.returns, *(a.annotation for a in definition.args.args))]


def _symbol(kernel: Callable[..., Any]) -> str:
    return f"{kernel.__module__}.{kernel.__name__}"


class _Value(NamedTuple):
    """A value, or the place of one. A row has one part for each register."""

    kind: str
    parts: list[str]


class _Module:
    def __init__(self, workspace: type[Workspace], width: int, public: tuple[Callable[..., Any], ...]):
        self.workspace, self.width, self.public = workspace, width, public
        self.lanes, self.kernels, self.declarations = min(width, CACHE_LINE), list(public), set[str]()

    def assembly(self) -> str:
        texts = [_Function(self, kernel).text for kernel in self.kernels]  # the list grows meanwhile
        return "\n".join([*texts, *sorted(self.declarations)])


class _Function:
    def __init__(self, module: _Module, kernel: Callable[..., Any]) -> None:
        self.module, self.names, self.serial = module, kernel.__globals__, itertools.count()
        self.variables, self.entry, self.lines = dict[str, _Value](), list[str](), list[str]()
        self.loops: list[dict[type, str]] = []
        definition, (self.result, *kinds) = _definition(kernel), _signature(kernel)
        names = [argument.arg for argument in definition.args.args]
        for name, kind in zip(names, kinds, strict=True):
            self.assign(ast.Name(name), _Value(kind, [f"%{name}"]))
        self.body(definition.body)
        listed = ", ".join(f"{self.type(kind)} %{name}" for name, kind in zip(names, kinds, strict=True))
        prefix = "internal " * (kernel not in module.public) + "zeroext " * (self.result == "bool")
        head = f"define {prefix}{self.type(self.result)} @{_symbol(kernel)}({listed}) nounwind {{"
        end = "ret void" if self.result == "None" else "unreachable"
        self.text = "\n".join([head, *self.entry, *self.lines, end, "}"])

    def type(self, kind: str) -> str:
        return f"<{self.module.lanes} x double>" if kind == "row" else _SCALARS.get(kind, "ptr")

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%.{(number := next(self.serial))} = {instruction}")
        return f"%.{number}"

    def labels(self, count: int) -> list[str]:
        return [f"block.{next(self.serial)}" for _ in range(count)]

    def jump(self, target: str, opening: str) -> None:
        self.lines.append(f"br label %{target}\n{opening}:")

    def branch(self, test: _Value, then: str, otherwise: str) -> None:
        assert test.kind == "bool", "a condition must be a comparison"
        self.lines.append(f"br i1 {test.parts[0]}, label %{then}, label %{otherwise}\n{then}:")

    def body(self, statements: list[ast.stmt]) -> None:
        for node in statements:
            match node:
                case ast.Expr(ast.Constant()):
                    pass
                case ast.Expr(value):
                    self.value(value)
                case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                    for target, found in zip(targets, [self.value(v) for v in values], strict=True):
                        self.assign(target, found)
                case ast.Assign([target], value):
                    self.assign(target, self.value(value))
                case ast.AugAssign(target, operator, value):
                    self.assign(target, self.value(ast.BinOp(target, operator, value)))
                case ast.If(test, then, otherwise):
                    first, second, done = self.labels(3)
                    self.branch(self.value(test), first, second)
                    self.body(then)
                    self.jump(done, second)
                    self.body(otherwise)
                    self.jump(done, done)
                case ast.While(test, body, []):
                    self.loop(test, body, [])
                case ast.For(ast.Name() as index, ast.Call(ast.Name("range"), limits), body, []):
                    step = ast.literal_eval(limits[2]) if len(limits) == 3 else 1
                    stop = ast.Name(self.labels(1)[0])
                    self.assign(stop, self.value(limits[len(limits) > 1]))
                    self.assign(index, self.value(limits[0] if len(limits) > 1 else ast.Constant(0)))
                    test = ast.Compare(index, [ast.Lt() if step > 0 else ast.Gt()], [stop])
                    self.loop(test, body, [ast.AugAssign(index, ast.Add(), ast.Constant(step))])
                case ast.Break() | ast.Continue():
                    self.jump(self.loops[-1][type(node)], *self.labels(1))
                case ast.Return(value):
                    returned = self.convert(self.value(value), self.result).parts[0] if value else ""
                    self.lines.append(f"ret {self.type(self.result)} {returned}\n{self.labels(1)[0]}:")
                case _:
                    raise SyntaxError(f"a kernel cannot hold {ast.unparse(node)}")

    def loop(self, test: ast.expr, body: list[ast.stmt], advance: list[ast.stmt]) -> None:
        top, inside, onward, done = self.labels(4)
        self.jump(top, top)
        self.branch(self.value(test), inside, done)
        self.loops.append({ast.Break: done, ast.Continue: onward})
        self.body(body)
        self.loops.pop()
        self.jump(onward, onward)
        self.body(advance)
        self.jump(top, done)

    def assign(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Name) and target.id not in self.variables:
            cells = [f"%{target.id}.{i}" for i in range(len(value.parts))]
            self.entry += [f"{cell} = alloca {self.type(value.kind)}" for cell in cells]
            self.variables[target.id] = _Value(value.kind, cells)
        kind, places = self.place(target)
        for part, place in zip(self.convert(value, kind).parts, places, strict=True):
            self.lines.append(f"store {self.type(kind)} {part}, ptr {place}" + ", align 8" * (kind == "row"))

    def offset(self, pointer: str, index: str | int) -> str:
        return self.emit(f"getelementptr inbounds double, ptr {pointer}, i64 {index}")

    def place(self, node: ast.expr) -> _Value:
        match node:
            case ast.Name(name):
                return self.variables[name]
            case ast.Attribute(owner, name):
                fields = self.module.workspace.fields
                return _Value(
                    fields[name], [self.offset(self.value(owner).parts[0], list(fields).index(name))]
                )
            case ast.Subscript(owner, index):
                kind, (start,) = self.value(owner)
                indices = index.elts if isinstance(index, ast.Tuple) else [index]
                first, *column = (self.convert(self.value(i), "int").parts[0] for i in indices)
                if kind != "Rows":
                    return _Value("int" if kind == "Indices" else "float", [self.offset(start, first)])
                row = self.offset(start, self.emit(f"mul nsw i64 {first}, {self.module.width}"))
                columns: Any = column or range(0, self.module.width, self.module.lanes)
                return _Value("float" if column else "row", [self.offset(row, j) for j in columns])
        raise SyntaxError(f"a kernel cannot assign to {ast.unparse(node)}")

    def load(self, node: Any) -> _Value:
        kind, places = self.place(node)
        if isinstance(node, ast.Attribute) and kind in ("Size", *ARRAYS):
            fixed = self.emit(f"load i64, ptr {places[0]}, !invariant.load !{{}}")
            if kind == "Size":
                return _Value("int", [fixed])
            return _Value(kind, [self.offset(self.value(node.value).parts[0], fixed)])
        align = ", align 8" * (kind == "row")
        return _Value(kind, [self.emit(f"load {self.type(kind)}, ptr {place}{align}") for place in places])

    def convert(self, value: _Value, kind: str) -> _Value:
        if value.kind == kind:
            return value
        if _NUMBERS.index(value.kind) > _NUMBERS.index(kind):
            raise TypeError(f"a kernel's {kind} cannot take a {value.kind}")
        before, row, lanes = _NUMBERS[_NUMBERS.index(kind) - 1], self.type("row"), self.module.lanes
        (part,) = self.convert(value, before).parts
        if kind != "row":
            cast = f"zext i1 {part} to i64" if kind == "int" else f"sitofp i64 {part} to double"
            return _Value(kind, [self.emit(cast)])
        first = self.emit(f"insertelement {row} undef, double {part}, i32 0")
        spread = self.emit(f"shufflevector {row} {first}, {row} undef, <{lanes} x i32> zeroinitializer")
        return _Value("row", [spread] * (self.module.width // lanes))

    def operate(self, name: str, a: _Value, b: _Value) -> _Value:
        """Arithmetic, a comparison, or "min" or "max", which give `a` if either is NaN."""
        kind = max(a.kind, b.kind, "float" if name == "div" else "int", key=_NUMBERS.index)
        this, whole, parts = self.type(kind), kind == "int", []
        for x, y in zip(self.convert(a, kind).parts, self.convert(b, kind).parts, strict=True):
            if name in _ARITHMETIC.values():
                parts.append(self.emit(f"{name + ' nsw' if whole else f'f{name} contract'} {this} {x}, {y}"))
                continue
            order = {"min": "gt", "max": "lt"}.get(name, name)
            test = f"icmp {'s' * (order not in ('eq', 'ne'))}" if whole else f"fcmp {'uo'[order != 'ne']}"
            parts.append(self.emit(f"{test}{order} {this} {x}, {y}"))
            if order != name:
                mask = this.replace("double", "i1") if kind == "row" else "i1"
                parts[-1] = self.emit(f"select {mask} {parts[-1]}, {this} {y}, {this} {x}")
        return _Value("bool" if name in _ORDER.values() else kind, parts)

    def intrinsic(self, name: str, value: _Value) -> _Value:
        this = self.type(value.kind)
        function = f"{this} @llvm.{name}.{f'v{self.module.lanes}' * (value.kind == 'row')}f64"
        self.module.declarations.add(f"declare {function}({this})")
        return _Value(value.kind, [self.emit(f"call {function}({this} {part})") for part in value.parts])

    def reduce(self, name: str, row: _Value) -> _Value:
        """Across the registers, and then across the lanes by halves."""
        parts, this, lanes = (
            [_Value("row", [part]) for part in row.parts],
            self.type("row"),
            self.module.lanes,
        )
        while len(parts) > 1:
            parts = [*parts[2:], self.operate(name, *parts[:2])]
        (found,), half = parts, lanes
        while half := half // 2:
            order = ", ".join(f"i32 {lane ^ half}" for lane in range(lanes))
            swapped = self.emit(
                f"shufflevector {this} {found.parts[0]}, {this} undef, <{lanes} x i32> <{order}>"
            )
            found = self.operate(name, found, _Value("row", [swapped]))
        return _Value("float", [self.emit(f"extractelement {this} {found.parts[0]}, i32 0")])

    def choose(self, test: ast.expr, then: ast.expr, otherwise: ast.expr) -> _Value:
        result = ast.Name(self.labels(1)[0])
        self.body([ast.If(test, [ast.Assign([result], then)], [ast.Assign([result], otherwise)])])
        return self.load(result)

    def value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(bool(number) | int(number)):
                return _Value(type(number).__name__, [str(int(number))])
            case ast.Constant(float(number)):
                return _Value("float", ["0x" + struct.pack(">d", number).hex()])
            case ast.Attribute(ast.Name("math"), name):
                return self.value(ast.Constant(getattr(math, name)))
            case ast.Name(name) if name not in self.variables:
                return self.value(ast.Constant(self.names[name]))
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return self.load(node)
            case ast.BinOp(left, ast.Pow(), right):
                base, power = (self.convert(self.value(side), "float").parts[0] for side in (left, right))
                self.module.declarations.add("declare double @llvm.pow.f64(double, double)")
                return _Value(
                    "float", [self.emit(f"call double @llvm.pow.f64(double {base}, double {power})")]
                )
            case ast.BinOp(left, operator, right):
                return self.operate(_ARITHMETIC[type(operator)], self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self.value(ast.BinOp(ast.Constant(-1), ast.Mult(), operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.choose(operand, ast.Constant(False), ast.Constant(True))
            case ast.Compare(left, [order], [right]):
                return self.operate(_ORDER[type(order)], self.value(left), self.value(right))
            case ast.Compare(left, [order, *orders], [right, *others]):
                rest = ast.Compare(right, orders, others)
                return self.choose(ast.Compare(left, [order], [right]), rest, ast.Constant(False))
            case ast.BoolOp(logic, [first, *others]):
                later = ast.BoolOp(logic, others) if len(others) > 1 else others[0]
                if isinstance(logic, ast.And):
                    return self.choose(first, later, ast.Constant(False))
                return self.choose(first, ast.Constant(True), later)
            case ast.IfExp(test, then, otherwise):
                return self.choose(test, then, otherwise)
            case ast.Call(ast.Attribute(ast.Name("math"), "sqrt") | ast.Name("abs") as function, [operand]):
                return self.intrinsic(getattr(function, "attr", "fabs"), self.value(operand))
            case ast.Call(ast.Attribute(row, "sum" | "max" as name), []):
                return self.reduce("add" if name == "sum" else name, self.value(row))
            case ast.Call(
                ast.Name("min" | "max" as name) | ast.Attribute(attr="minimum" | "maximum" as name)
            ):
                found, *values = map(self.value, node.args)
                for other in values:
                    found = self.operate(name[:3], found, other)
                return found
            case ast.Call(ast.Name(name), arguments, []):
                return self.invoke(self.names[name], [self.value(argument) for argument in arguments])
        raise SyntaxError(f"a kernel cannot hold {ast.unparse(node)}")

    def invoke(self, kernel: Callable[..., Any], arguments: list[_Value]) -> _Value:
        if kernel is call:
            target = self.emit(f"inttoptr i64 {arguments.pop(0).parts[0]} to ptr")
            result, kinds = "None", ["Vector", "Vector"]
        else:
            target, (result, *kinds) = f"@{_symbol(kernel)}", _signature(kernel)
            self.module.kernels += [kernel] * (kernel not in self.module.kernels)
        given = [self.convert(argument, kind) for argument, kind in zip(arguments, kinds, strict=True)]
        text = f"call {self.type(result)} {target}({', '.join(f'{self.type(k)} {p[0]}' for k, p in given)})"
        if result != "None":
            return _Value(result, [self.emit(text)])
        self.lines.append(text)
        return _Value(result, [])
