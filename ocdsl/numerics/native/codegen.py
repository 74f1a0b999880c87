"""Machine code for model functions, through llvmlite, so that no compiler need be installed."""

from __future__ import annotations

import ctypes
import math
import struct
import threading
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.compiler.tape import DATA, OPERATIONS, Tape

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {name: f"llvm.{name}.f64" for name in ("sqrt", "fabs", "floor", "ceil", "copysign")}
_INTRINSICS |= {"fmin": "llvm.minnum.f64", "fmax": "llvm.maxnum.f64"}
_LIBM = (
    *("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "erf", "sinh", "cosh", "tanh", "asinh"),
    *("acosh", "atanh", "log1p", "expm1", "pow", "fmod", "atan2", "hypot", "remainder"),
)
_TWO_ARGUMENTS = {"pow", "fmod", "atan2", "hypot", "remainder", "copysign", "fmin", "fmax"}
_LOCK = threading.Lock()  # LLVM's global context is not safe across threads

_ROWS = """
define void @rows(ptr %in, ptr %out, i64 %n) nounwind {{
entry:
  br label %loop
loop:
  %k = phi i64 [0, %entry], [%next, %loop]
  %i = mul i64 %k, {n_in}
  %o = mul i64 %k, {n_out}
  %pi = getelementptr double, ptr %in, i64 %i
  %po = getelementptr double, ptr %out, i64 %o
  call void @f(ptr %pi, ptr %po)
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %n
  br i1 %more, label %loop, label %done
done:
  ret void
}}
"""

# A search first tries the place that evenly spaced entries would give, and bisects only if that is wrong.
_DATA = """
define internal i64 @index(double %x, i64 %n) nounwind {
  %n1 = sub i64 %n, 1
  %last = sitofp i64 %n1 to double
  %positive = fcmp ogt double %x, 0.0
  %low = select i1 %positive, double %x, double 0.0
  %inside = fcmp olt double %low, %last
  %held = select i1 %inside, double %low, double %last
  %i = fptosi double %held to i64
  ret i64 %i
}
define internal double @lookup(double %x, ptr %table, i64 %n) nounwind {
  %i = call i64 @index(double %x, i64 %n)
  %p = getelementptr double, ptr %table, i64 %i
  %entry = load double, ptr %p
  ret double %entry
}
define internal double @search(double %x, ptr %table, i64 %n, double %first, double %density) nounwind {
entry:
  %from = fsub double %x, %first
  %place = fmul double %from, %density
  %guess = call i64 @index(double %place, i64 %n)
  br label %probe
probe:
  %low = phi i64 [0, %entry], [%low1, %onward]
  %high = phi i64 [%n, %entry], [%high1, %onward]
  %i = phi i64 [%guess, %entry], [%next, %onward]
  %opening = phi i1 [1, %entry], [0, %onward]
  %p = getelementptr double, ptr %table, i64 %i
  %value = load double, ptr %p
  %reached = fcmp ole double %value, %x
  %after = add i64 %i, 1
  %low1 = select i1 %reached, i64 %after, i64 %low
  %high1 = select i1 %reached, i64 %high, i64 %i
  %open = icmp slt i64 %low1, %high1
  br i1 %open, label %onward, label %done
onward:
  %before = sub i64 %i, 1
  %beside = select i1 %reached, i64 %after, i64 %before
  %sum = add i64 %low1, %high1
  %middle = lshr i64 %sum, 1
  %next = select i1 %opening, i64 %beside, i64 %middle
  br label %probe
done:
  %count = sitofp i64 %low1 to double
  ret double %count
}
"""


class Native:
    """A function compiled to ``void f(const double *inputs, double *outputs)``.

    Pass `address` to a Numba kernel, which runs it with `calling.call`; the kernel is then
    the same for every model, and is cached on disk. Keep this object alive while the address is in use.
    The code has no state, so threads may share it. Inputs and outputs must not overlap.

    `opt_level` is LLVM's; by default it falls as the function grows, to keep compile times short.
    """

    def __init__(self, function: ca.Function | Tape, opt_level: int | None = None) -> None:
        with compiling():
            self.tape = tape = function if isinstance(function, Tape) else Tape.of(function)
            self.n_in, self.n_out = tape.n_in, tape.n_out
            level = opt_level if opt_level is not None else 2 if len(tape) < 2500 else 0
            self._engine = machine_code(_assembly(tape), level)
            self.address: int = self._engine.get_function_address("f")
            signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
            self._rows = signature(self._engine.get_function_address("rows"))

    def __call__(self, inputs: Array) -> Array:
        """Evaluate at one flat input, or at each row of a matrix."""
        inputs = np.ascontiguousarray(inputs, dtype=float)
        if inputs.shape[-1] != self.n_in:
            raise ValueError(f"expected {self.n_in} inputs, got {inputs.shape[-1]}")
        outputs = np.empty((*inputs.shape[:-1], self.n_out))
        if outputs.size:
            self._rows(inputs.ctypes.data, outputs.ctypes.data, math.prod(inputs.shape[:-1]))
        return outputs


def machine_code(assembly: str, opt_level: int) -> Any:
    """The engine that holds the compiled form of some LLVM text. The code lives as long as the engine."""
    with compiling(), _LOCK:
        llvm, target, features = _llvm()
        machine = target.create_target_machine(opt=opt_level, jit=True, **features)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(assembly), machine)
        engine.finalize_object()
    return engine


@cache
def _llvm() -> tuple[Any, Any, dict[str, str]]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    return llvm, llvm.Target.from_default_triple(), features


def _literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex().upper()


def _assembly(tape: Tape) -> str:
    lines = ["define void @f(ptr noalias %in, ptr noalias %out) nounwind {"]
    called: dict[str, int] = {}
    names: list[str] = []
    helpers = ""
    for k, (operation, a, b) in enumerate(tape.code.tolist()):
        name, v = OPERATIONS[operation], f"%v{k}"
        if name == "const":
            v = _literal(tape.constants[a])
        elif name == "input":
            lines.append(f"{v}p = getelementptr double, ptr %in, i64 {a}\n{v} = load double, ptr {v}p")
        elif name == "output":
            lines.append(f"{v}p = getelementptr double, ptr %out, i64 {b}\nstore double {names[a]}, ptr {v}p")
            v = names[a]
        elif name == "assign":
            v = names[a]
        elif name in DATA:  # the array stays in the tape, which lives as long as the code
            table = tape.table(k)
            operands = f"double {names[a]}, ptr inttoptr (i64 {table.ctypes.data} to ptr), i64 {len(table)}"
            if name == "search":
                density = (len(table) - 1) / (float(table[-1] - table[0]) or 1.0)
                operands += f", double {_literal(table[0])}, double {_literal(density)}"
            lines.append(f"{v} = call double @{name}({operands})")
            helpers = _DATA
        else:
            lines.append(_instruction(name, v, names[a], names[b], called))
        names.append(v)
    lines.append("ret void\n}")
    for function, count in called.items():
        lines.append(f"declare double @{function}({', '.join(['double'] * count)}) nounwind readnone")
    return "\n".join(lines) + helpers + _ROWS.format(n_in=tape.n_in, n_out=tape.n_out)


def _instruction(name: str, v: str, a: str, b: str, called: dict[str, int]) -> str:
    """The LLVM text that sets `v`; `called` collects the external functions that it needs."""
    name = "pow" if name == "constpow" else name
    if name in _ARITHMETIC:
        return f"{v} = {_ARITHMETIC[name]} double {a}, {b}"
    if name in _INTRINSICS or name in _LIBM:
        function = _INTRINSICS.get(name, name)
        operands = [a, b] if name in _TWO_ARGUMENTS else [a]
        called[function] = len(operands)
        return f"{v} = call double @{function}({', '.join(f'double {o}' for o in operands)})"
    as_number = f"{v} = select i1 {v}c, double 1.0, double 0.0"
    if name in _COMPARISONS:
        return f"{v}c = fcmp {_COMPARISONS[name]} double {a}, {b}\n{as_number}"
    if name in ("and", "or"):
        tests = f"{v}a = fcmp une double {a}, 0.0\n{v}b = fcmp une double {b}, 0.0"
        return f"{tests}\n{v}c = {name} i1 {v}a, {v}b\n{as_number}"
    return {
        "neg": f"{v} = fneg double {a}",
        "sq": f"{v} = fmul double {a}, {a}",
        "twice": f"{v} = fadd double {a}, {a}",
        "inv": f"{v} = fdiv double 1.0, {a}",
        "not": f"{v}c = fcmp oeq double {a}, 0.0\n{as_number}",
        "if_else_zero": f"{v}c = fcmp une double {a}, 0.0\n{v} = select i1 {v}c, double {b}, double 0.0",
        "sign": f"{v}a = fcmp ogt double {a}, 0.0\n{v}b = fcmp olt double {a}, 0.0\n"
        f"{v}c = select i1 {v}a, double 1.0, double {a}\n{v} = select i1 {v}b, double -1.0, double {v}c",
    }[name]
