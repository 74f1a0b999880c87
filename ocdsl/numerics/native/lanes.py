"""Machine code that evaluates a model function at several points at once, one in each lane of a vector."""

import re
import struct

from ocdsl.clock import compiling
from ocdsl.compiler.tape import DATA, OPERATIONS, Tape

from .codegen import _instruction, machine_code

LANES = 8
"""One AVX-512 register. LLVM splits it for a narrower unit."""
_VECTOR = f"<{LANES} x double>"
_BLOCK = 64
"""The operations in a basic block. LLVM's time to schedule one grows faster than its length."""


class NativeLanes:
    """As `Native`, but past the first `shared` inputs, each input and output is `LANES` numbers in a row."""

    def __init__(self, tape: Tape, shared: int) -> None:
        with compiling():
            self._engine = machine_code(_assembly(tape, shared), 1)
        self.address: int = self._engine.get_function_address("f")

    @staticmethod
    def takes(tape: Tape) -> bool:
        return not any(OPERATIONS[operation] in DATA for operation in set(tape.code[:, 0].tolist()))


def _spread(value: float) -> str:
    return "<" + ", ".join(["double 0x" + struct.pack(">d", value).hex()] * LANES) + ">"


def _assembly(tape: Tape, shared: int) -> str:
    lines = ["define void @f(ptr noalias %in, ptr noalias %out) nounwind {"]
    called, templates, names = dict[str, int](), dict[str, str](), list[str]()
    for k, (operation, a, b) in enumerate(tape.code.tolist()):
        name, v = OPERATIONS[operation], f"%v{k}"
        if k % _BLOCK == _BLOCK - 1:
            lines.append(f"br label %b{k}\nb{k}:")
        if name == "const":
            v = _spread(tape.constants[a])
        elif name == "input" and a < shared:
            lines.append(f"{v}p = getelementptr double, ptr %in, i64 {a}\n{v}s = load double, ptr {v}p")
            lines.append(f"{v}f = insertelement {_VECTOR} undef, double {v}s, i32 0")
            lines.append(
                f"{v} = shufflevector {_VECTOR} {v}f, {_VECTOR} undef, <{LANES} x i32> zeroinitializer"
            )
        elif name == "input":
            lines.append(f"{v}p = getelementptr double, ptr %in, i64 {shared + (a - shared) * LANES}")
            lines.append(f"{v} = load {_VECTOR}, ptr {v}p, align 8")
        elif name == "output":
            lines.append(f"{v}p = getelementptr double, ptr %out, i64 {b * LANES}")
            lines.append(f"store {_VECTOR} {names[a]}, ptr {v}p, align 8")
            v = names[a]
        elif name == "assign":
            v = names[a]
        else:
            template = templates.get(name) or templates.setdefault(name, _widened(name, called))
            lines.append(template.format(v=v, a=names[a], b=names[b]))
        names.append(v)
    return "\n".join([*lines, "ret void\n}", *(_declaration(*entry) for entry in called.items())])


def _widened(name: str, called: dict[str, int]) -> str:
    """The scalar instruction, on vectors, as a template."""
    text = _instruction(name, "{v}", "{a}", "{b}", called).replace("double", _VECTOR)
    text = re.sub(r"\b(fadd|fsub|fmul) ", r"\1 contract ", re.sub(r"\bi1\b", f"<{LANES} x i1>", text))
    text = re.sub(r"-?[01]\.0\b", lambda number: _spread(float(number[0])), text)
    return re.sub(r"@(\w+)\(", r"@\1.lanes(", text.replace(".f64", f".v{LANES}f64"))


def _declaration(function: str, count: int) -> str:
    """An intrinsic takes vectors as it is. A function of the C library runs lane by lane."""
    if function.startswith("llvm."):
        return (
            f"declare {_VECTOR} @{function.replace('.f64', f'.v{LANES}f64')}({', '.join([_VECTOR] * count)})"
        )
    lines = [f"declare double @{function}({', '.join(['double'] * count)}) nounwind readnone"]
    vectors, result = ", ".join(f"{_VECTOR} %a{i}" for i in range(count)), "undef"
    lines.append(f"define internal {_VECTOR} @{function}.lanes({vectors}) nounwind readnone {{")
    for lane in range(LANES):
        lines += [f"%a{i}.{lane} = extractelement {_VECTOR} %a{i}, i32 {lane}" for i in range(count)]
        lines.append(
            f"%s{lane} = call double @{function}({', '.join(f'double %a{i}.{lane}' for i in range(count))})"
        )
        lines.append(f"%r{lane} = insertelement {_VECTOR} {result}, double %s{lane}, i32 {lane}")
        result = f"%r{lane}"
    return "\n".join([*lines, f"ret {_VECTOR} {result}\n}}"])
