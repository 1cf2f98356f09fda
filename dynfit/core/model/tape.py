"""CasADi expressions as one flat list of operations, in which equal operations are stored once."""

import math
from typing import NamedTuple

import casadi as ca

from dynfit.core.model.equations import Symbolic

# The arguments of every generated function, as a leaf names them.
TIME, STATES, CONTEXT = range(3)

_COMMUTATIVE = frozenset({ca.OP_ADD, ca.OP_MUL, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR})
_SINGULAR = frozenset(
    {ca.OP_INV, ca.OP_LOG, ca.OP_LOG1P, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH}
    | {ca.OP_ATANH, ca.OP_EXP, ca.OP_EXPM1, ca.OP_SINH, ca.OP_COSH}
)


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf: a number, or an (argument, index) pair."""

    operation: int
    operands: tuple[int, ...] = ()
    number: float = 0.0
    source: tuple[int, int] = (0, 0)


class Tape:
    """
    `static[n]` says that node n depends on the first `parameters` entries of the context alone.
    `singular[n]` says that it may be infinite or NaN although the arguments are ordinary numbers.
    """

    def __init__(self, parameters: int) -> None:
        self.nodes: list[Node] = []
        self.static: list[bool] = []
        self.singular: list[bool] = []
        self._parameters = parameters
        self._index: dict[Node, int] = {}

    def number(self, value: float) -> int:
        return self._intern(Node(ca.OP_CONST, number=value), True, not math.isfinite(value))

    def argument(self, argument: int, index: int) -> int:
        static = argument == CONTEXT and index < self._parameters
        return self._intern(Node(ca.OP_INPUT, source=(argument, index)), static, False)

    def apply(self, operation: int, *operands: int) -> int:
        first, last = operands[0], operands[-1]
        if operation in _COMMUTATIVE and first > last:
            operands = (last, first)
        divides = operation == ca.OP_DIV and self.nodes[last].operation != ca.OP_CONST
        singular = divides or operation in _SINGULAR or self.singular[first] or self.singular[last]
        return self._intern(Node(operation, operands), self.static[first] and self.static[last], singular)

    def _intern(self, node: Node, static: bool, singular: bool) -> int:
        index = self._index.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
            self.static.append(static)
            self.singular.append(singular)
        return index

    def record(self, arguments: list[Symbolic], expressions: Symbolic) -> list[int]:
        """The node of each nonzero of the expressions, given the symbols of time, states and context."""
        function = ca.Function("recorded", arguments, [expressions])
        registers: dict[int, int] = {}
        results = [0] * expressions.nnz()
        for step in range(function.n_instructions()):
            operation, sources = function.instruction_id(step), function.instruction_input(step)
            target = function.instruction_output(step)
            if operation == ca.OP_OUTPUT:
                results[target[1]] = registers[sources[0]]
            elif operation == ca.OP_CONST:
                registers[target[0]] = self.number(function.instruction_constant(step))
            elif operation == ca.OP_INPUT:
                registers[target[0]] = self.argument(*sources)
            else:
                registers[target[0]] = self.apply(operation, *[registers[source] for source in sources])
        return results

    def needed_by(self, results: list[int], through_static: bool = True) -> set[int]:
        """The nodes that the results are computed from, themselves included."""
        needed, waiting = set(results), list(results)
        while waiting:
            index = waiting.pop()
            if through_static or not self.static[index]:
                fresh = [operand for operand in self.nodes[index].operands if operand not in needed]
                needed.update(fresh)
                waiting += fresh
        return needed
