"""Interval arithmetic on a tape: bounds on an expression over a stretch of time.

The integrator uses them to prove that a switch holds its mode over a stretch, however short a pulse may be.
"""

import functools
import math

import casadi as ca

from dynfit.core.model.tape import STATES, TIME, Tape

Bounds = tuple[int, int]

_RISING = frozenset(
    {ca.OP_EXP, ca.OP_EXPM1, ca.OP_LOG, ca.OP_LOG1P, ca.OP_SQRT, ca.OP_FLOOR, ca.OP_TWICE, ca.OP_ERF, ca.OP_ASIN}
    | {ca.OP_ATAN, ca.OP_SINH, ca.OP_TANH, ca.OP_ASINH, ca.OP_ACOSH, ca.OP_ATANH, ca.OP_ADD, ca.OP_AND, ca.OP_OR}
)
_FALLING = frozenset({ca.OP_NEG, ca.OP_ACOS, ca.OP_NOT})


def enclose(tape: Tape, results: list[int]) -> list[int]:
    """The lower and upper bound of each result in turn, for times from the argument `t` to the argument `x[0]`."""
    rules = _Rules(tape)
    bounds = {tape.argument(TIME, 0): (tape.argument(TIME, 0), tape.argument(STATES, 0))}
    for index in sorted(tape.needed_by(results) - set(bounds)):
        node = tape.nodes[index]
        operands = [bounds[operand] for operand in node.operands]
        steady = all(low == high for low, high in operands)
        bounds[index] = (index, index) if steady else rules.bound(node.operation, *operands)
    return [end for result in results for end in bounds[result]]


class _Rules:
    def __init__(self, tape: Tape) -> None:
        self.apply, self.number = tape.apply, tape.number
        self.everything = (tape.number(-math.inf), tape.number(math.inf))

    def bound(self, operation: int, *operands: Bounds) -> Bounds:
        a, b = operands[0], operands[-1]
        if operation in _RISING or operation in _FALLING:
            ends = [self.apply(operation, *[operand[side] for operand in operands]) for side in (0, 1)]
            return (ends[0], ends[1]) if operation in _RISING else (ends[1], ends[0])
        if operation == ca.OP_SUB:
            return self.apply(operation, a[0], b[1]), self.apply(operation, a[1], b[0])
        if operation in (ca.OP_LT, ca.OP_LE):
            return self.apply(operation, a[1], b[0]), self.apply(operation, a[0], b[1])
        if operation in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO):
            return self._corners(operation, a, b)
        if operation in (ca.OP_DIV, ca.OP_INV):
            numerator = a if operation == ca.OP_DIV else (self.number(1.0), self.number(1.0))
            return self._either(self._holds_zero(b), self.everything, self._corners(ca.OP_DIV, numerator, b))
        if operation in (ca.OP_SQ, ca.OP_COSH):
            nearest = self.apply(ca.OP_FMIN, self.apply(ca.OP_FMAX, a[0], self.number(0.0)), a[1])
            return self._hull([self.apply(operation, end) for end in (*a, nearest)])
        if operation in (ca.OP_POW, ca.OP_CONSTPOW):
            nearest = self.apply(ca.OP_FMIN, self.apply(ca.OP_FMAX, a[0], self.number(0.0)), a[1])
            return self._hull([self.apply(operation, base, exponent) for base in (*a, nearest) for exponent in b])
        if operation in (ca.OP_SIN, ca.OP_COS):
            peak = math.pi / 2 if operation == ca.OP_SIN else 0.0
            low, high = self._hull([self.apply(operation, end) for end in a])
            low = self._select(self._passes(a, peak + math.pi, math.tau), self.number(-1.0), low)
            return low, self._select(self._passes(a, peak, math.tau), self.number(1.0), high)
        if operation == ca.OP_TAN:
            ends = [self.apply(operation, end) for end in a]
            return self._either(self._passes(a, math.pi / 2, math.pi), self.everything, (ends[0], ends[1]))
        return self.everything

    def _hull(self, values: list[int]) -> Bounds:
        low, high = (functools.reduce(functools.partial(self.apply, pick), values) for pick in (ca.OP_FMIN, ca.OP_FMAX))
        return low, high

    def _corners(self, operation: int, a: Bounds, b: Bounds) -> Bounds:
        return self._hull(list({self.apply(operation, left, right) for left in a for right in b}))

    def _holds_zero(self, a: Bounds) -> int:
        zero = self.number(0.0)
        return self.apply(ca.OP_AND, self.apply(ca.OP_LE, a[0], zero), self.apply(ca.OP_LE, zero, a[1]))

    def _passes(self, a: Bounds, phase: float, period: float) -> int:
        """Whether the bounds hold phase + k * period for a whole k."""
        turns = [
            self.apply(ca.OP_DIV, self.apply(ca.OP_SUB, end, self.number(phase)), self.number(period)) for end in a
        ]
        return self.apply(ca.OP_LE, turns[0], self.apply(ca.OP_FLOOR, turns[1]))

    def _select(self, condition: int, chosen: int, otherwise: int) -> int:
        rest = self.apply(ca.OP_IF_ELSE_ZERO, self.apply(ca.OP_NOT, condition), otherwise)
        return self.apply(ca.OP_ADD, self.apply(ca.OP_IF_ELSE_ZERO, condition, chosen), rest)

    def _either(self, condition: int, chosen: Bounds, otherwise: Bounds) -> Bounds:
        return self._select(condition, chosen[0], otherwise[0]), self._select(condition, chosen[1], otherwise[1])
