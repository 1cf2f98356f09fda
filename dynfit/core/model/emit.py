"""A tape as LLVM IR. Every function is `void f(double t, double *x, double *context, double *out)`.

The IR holds numbers and indices only: nothing that a user wrote reaches it.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

from dynfit.core.model.tape import CONTEXT, STATES, Tape

# LLVM's scheduling time grows faster than the length of a basic block.
_BLOCK_LENGTH = 200

_C_FUNCTIONS = "exp log log1p expm1 erf sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_UNARY_CALLS = {
    **{getattr(ca, f"OP_{name.upper()}"): name for name in _C_FUNCTIONS.split()},
    ca.OP_SQRT: "llvm.sqrt.f64",
    ca.OP_FABS: "llvm.fabs.f64",
    ca.OP_FLOOR: "llvm.floor.f64",
}
# Unlike C's fmin and fmax, these two pass NaN on, so a failed model cannot hide behind them.
_BINARY_CALLS = {ca.OP_FMIN: "llvm.minimum.f64", ca.OP_FMAX: "llvm.maximum.f64"} | {
    ca.OP_POW: "pow",
    ca.OP_CONSTPOW: "pow",
    ca.OP_ATAN2: "atan2",
}
_TRUTH = "\n{r} = select i1 {r}.c, double 1.0, double 0.0"
_NONZERO = "{r}.a = fcmp une double {a}, 0.0\n{r}.b = fcmp une double {b}, 0.0\n"
_TEMPLATES = {
    ca.OP_ADD: "{r} = fadd double {a}, {b}",
    ca.OP_SUB: "{r} = fsub double {a}, {b}",
    ca.OP_MUL: "{r} = fmul double {a}, {b}",
    ca.OP_DIV: "{r} = fdiv double {a}, {b}",
    ca.OP_NEG: "{r} = fneg double {a}",
    ca.OP_SQ: "{r} = fmul double {a}, {a}",
    ca.OP_TWICE: "{r} = fadd double {a}, {a}",
    ca.OP_INV: "{r} = fdiv double 1.0, {a}",
    ca.OP_LT: "{r}.c = fcmp olt double {a}, {b}" + _TRUTH,
    ca.OP_LE: "{r}.c = fcmp ole double {a}, {b}" + _TRUTH,
    ca.OP_EQ: "{r}.c = fcmp oeq double {a}, {b}" + _TRUTH,
    ca.OP_NE: "{r}.c = fcmp une double {a}, {b}" + _TRUTH,
    ca.OP_NOT: "{r}.c = fcmp oeq double {a}, 0.0" + _TRUTH,
    ca.OP_AND: _NONZERO + "{r}.c = and i1 {r}.a, {r}.b" + _TRUTH,
    ca.OP_OR: _NONZERO + "{r}.c = or i1 {r}.a, {r}.b" + _TRUTH,
    ca.OP_IF_ELSE_ZERO: "{r}.c = fcmp une double {a}, 0.0\n{r} = select i1 {r}.c, double {b}, double 0.0",
    ca.OP_SIGN: "{r}.a = fcmp ogt double {a}, 0.0\n{r}.b = fcmp olt double {a}, 0.0\n"
    "{r}.n = select i1 {r}.b, double -1.0, double 0.0\n{r} = select i1 {r}.a, double 1.0, double {r}.n",
    **{code: f"{{r}} = call double @{name}(double {{a}})" for code, name in _UNARY_CALLS.items()},
    **{code: f"{{r}} = call double @{name}(double {{a}}, double {{b}})" for code, name in _BINARY_CALLS.items()},
}
_DECLARATIONS = [f"declare double @{name}(double)" for name in _UNARY_CALLS.values()] + [
    f"declare double @{name}(double, double)" for name in dict.fromkeys(_BINARY_CALLS.values())
]


class Routine(NamedTuple):
    """One function to generate: it writes `values`, then `slopes`, then `derivatives`.

    In both kinds of derivative a zero factor wins over an infinite one, so x^n and sqrt(max(x, 0)) have their true
    derivatives at 0. A slope is a derivative by a state. One that is still not finite is written as 0: it belongs to
    an instant, such as sqrt(x) as x leaves 0, and the integral over that instant is nothing.
    """

    values: list[int]
    slopes: list[int]
    derivatives: list[int]
    # Whether it runs at every step or row, and so repays the time that optimising takes.
    hot: bool = False

    @property
    def results(self) -> list[int]:
        return self.values + self.slopes + self.derivatives


def hoistable(tape: Tape, routines: list[Routine]) -> list[int]:
    """The operations on parameters alone that the routines use: these can be done once for each simulation."""
    needed = tape.needed_by([result for routine in routines for result in routine.results], through_static=False)
    return sorted(index for index in needed if tape.static[index] and tape.nodes[index].operands)


def module_text(functions: list[str]) -> str:
    return "\n".join(_DECLARATIONS + functions)


def function_text(name: str, tape: Tape, routine: Routine, stored: Mapping[int, int], strict: set[int]) -> str:
    """`stored` gives the place in the context of nodes computed beforehand. `strict` nodes keep 0 * inf as NaN."""
    writer = _Writer(tape, stored, strict)
    positions: dict[int, list[int]] = {}
    for position, index in enumerate(routine.results):
        positions.setdefault(index, []).append(position)
    slopes = range(len(routine.values), len(routine.values) + len(routine.slopes))
    for index in sorted(tape.needed_by(routine.results, through_static=not stored)):
        if tape.nodes[index].operands and index not in stored:
            writer.compute(index)
        for position in positions.get(index, ()):
            writer.write(index, position, finite=position in slopes and tape.singular[index])
    attributes = "nounwind" if routine.hot else "nounwind noinline optnone"
    return "\n".join(
        [f"define void @{name}(double %t, ptr %x, ptr %c, ptr %out) {attributes} {{", *writer.lines, "ret void }"]
    )


class _Writer:
    def __init__(self, tape: Tape, stored: Mapping[int, int], strict: set[int]) -> None:
        self.tape, self.stored, self.strict = tape, stored, strict
        self.lines: list[str] = []
        self._loaded: dict[int, str] = {}
        self._block_start = 0

    def _operand(self, index: int) -> str:
        node = self.tape.nodes[index]
        if node.operation == ca.OP_CONST:
            return "0x" + struct.pack(">d", node.number).hex()
        if node.operands and index not in self.stored:
            return f"%n{index}"
        argument, position = (CONTEXT, self.stored[index]) if node.operands else node.source
        if argument not in (STATES, CONTEXT):
            return "%t"
        if index not in self._loaded:
            name = self._loaded[index] = f"%l{len(self.lines)}"
            place = f"{name}.p = getelementptr double, ptr {'%x' if argument == STATES else '%c'}, i64 {position}"
            self.lines.append(f"{place}\n{name} = load double, ptr {name}.p")
        return self._loaded[index]

    def compute(self, index: int) -> None:
        if len(self.lines) - self._block_start > _BLOCK_LENGTH:
            self._block_start = len(self.lines)
            self.lines.append(f"br label %b{index}\nb{index}:")
            self._loaded.clear()
        operation, operands = self.tape.nodes[index][:2]
        a, b = self._operand(operands[0]), self._operand(operands[-1])
        result, zeros = f"%n{index}", []
        if operation in (ca.OP_MUL, ca.OP_DIV) and index not in self.strict:
            if self.tape.singular[operands[1] if operation == ca.OP_MUL else index]:
                zeros.append(a)
            if operation == ca.OP_MUL and self.tape.singular[operands[0]]:
                zeros.append(b)
        zeros = [factor for factor in zeros if factor.startswith("%")]
        names = [f"{result}.{count}" for count in range(len(zeros))] + [result]
        self.lines.append(_TEMPLATES[operation].format(r=names[0], a=a, b=b))
        for factor, before, after in zip(zeros, names, names[1:], strict=False):
            self.lines.append(_TEMPLATES[ca.OP_IF_ELSE_ZERO].format(r=after, a=factor, b=before))

    def write(self, index: int, position: int, finite: bool) -> None:
        value, name = self._operand(index), f"%o{position}"
        if finite:
            test = f"{name}.d = fsub double {value}, {value}\n{name}.c = fcmp ord double {name}.d, 0.0"
            self.lines.append(f"{test}\n{name}.v = select i1 {name}.c, double {value}, double 0.0")
            value = f"{name}.v"
        self.lines.append(f"{name} = getelementptr double, ptr %out, i64 {position}\nstore double {value}, ptr {name}")
