"""A delay as a rational combination of atoms, which are taken to vary independently.

An atom is a positive number or a scalar expression. So tau and 2 tau are tied, and so are the
factors of a product of exponentials, while the numbers 1 and 2 are not.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import ZERO, Node, elementwise
from tdsjax.model.algebra.program import in_order
from tdsjax.numerics.elementary import EPSILON

_MAX_TIE = 64
# Of the parts of a duration such as tau + delta that is meant to be zero. It is far above one
# rounding, because a node of a linspace carries the rounding of the axis' ends.
_NEARLY_ZERO = ex.constant(-1e-12)


@dataclass(frozen=True)
class Delay:
    parts: tuple[tuple[Node, Fraction], ...] = ()

    def __add__(self, other: "Delay") -> "Delay":
        if not (self.parts and other.parts):
            return self if self.parts else other
        counts = dict(self.parts)
        for atom, count in other.parts:
            counts[atom] = counts.get(atom, 0) + count
        kept = [(atom, count) for atom, count in counts.items() if count]
        return Delay(tuple(sorted(kept, key=lambda part: part[0].digest)))

    def __neg__(self) -> "Delay":
        return Delay(tuple((atom, -count) for atom, count in self.parts))

    def __sub__(self, other: "Delay") -> "Delay":
        return self + -other

    @property
    def number(self) -> float:
        """The part that depends on no parameter; zero if it cancels to within rounding."""
        terms = [float(atom.data) * count for atom, count in self.parts if atom.is_constant]
        value = sum(terms, 0.0)
        return 0.0 if abs(value) < 4 * EPSILON * sum(map(abs, terms)) else value

    @property
    def varying(self) -> tuple[tuple[Node, Fraction], ...]:
        return tuple(part for part in self.parts if not part[0].is_constant)

    @property
    def looks_nonnegative(self) -> bool:
        """Whether it is at least zero for all positive atoms."""
        return self.number >= 0 and all(count > 0 for _, count in self.varying)

    def same_value(self, other: "Delay") -> bool:
        difference = self - other
        return not difference.varying and difference.number == 0

    def node(self) -> Node:
        terms = (ex.constant(float(count)) * atom for atom, count in self.varying)
        return sum(terms, ex.constant(self.number))


def delay_of(node: Node) -> Delay:
    """Split a real scalar expression into atoms."""
    result, pending = Delay(), [(node, 1.0)]
    while pending:
        node, scale = pending.pop()
        if node.op == "add":
            pending += [(arg, scale) for arg in node.args]
        elif node.op == "multiply" and node.args[0].is_constant:
            pending.append((node.args[1], scale * float(node.args[0].data)))
        elif node.op == "divide" and node.args[1].is_constant and not node.args[1].is_zero:
            pending.append((node.args[0], scale / float(node.args[1].data)))
        else:
            result += _multiple(*_without_factors(node, scale))
    return result


def _without_factors(node: Node, scale: float) -> tuple[Node, float]:
    """Move the numbers out of products and quotients, so that 2 L / v is twice L / v."""
    if node.op == "multiply" and node.args[0].is_constant:
        return _without_factors(node.args[1], scale * float(node.args[0].data))
    if node.op not in {"multiply", "divide"} or node.args[1].is_constant:
        return node, scale
    (a, above), (b, below) = (_without_factors(arg, 1.0) for arg in node.args)
    if a.is_constant:
        a, above = ex.ONE, float(a.data)
    return (
        (a * b, scale * above * below) if node.op == "multiply" else (a / b, scale * above / below)
    )


def _multiple(node: Node, scale: float) -> Delay:
    if node.is_constant:
        node, scale = ex.ONE, scale * float(node.data)
    if scale == 0:
        return Delay()
    if not node.is_constant and math.isfinite(scale):
        for unit in (1.0, math.pi):
            ratio = scale / unit
            for count in (Fraction(ratio).limit_denominator(1000), Fraction(f"{ratio:.6g}")):
                if abs(count - ratio) <= 2 * EPSILON * abs(ratio):
                    return Delay(((ex.constant(unit) * node, count),))
    return Delay(((ex.constant(abs(scale)) * node, Fraction(1 if scale > 0 else -1)),))


def ties_of(delays: Sequence[Delay]) -> tuple[tuple[int, ...], ...]:
    """For each delay, how many times it holds each of some independent base delays."""
    counts: dict[Node, list[Fraction]] = defaultdict(lambda: [Fraction(0)] * len(delays))
    for row, delay in enumerate(delays):
        for atom, count in delay.parts:
            counts[atom][row] = count
    columns: list[list[int]] = []
    for column in counts.values():
        scale = math.lcm(*(count.denominator for count in column))
        unit = math.gcd(*(int(count * scale) for count in column))
        whole = [int(count * scale) // unit for count in column]
        if max(map(abs, whole)) <= max(_MAX_TIE, len(delays)):
            columns.append(whole)
        else:  # 1.001 tau is, in effect, independent of tau
            sizes = dict.fromkeys(filter(None, whole))
            columns += [[int(count == size) for count in whole] for size in sizes]
    return tuple(zip(*columns, strict=True))


def snapped(duration: Node) -> Node:
    """The same, with the same derivative, but zero where cancellation alone made it negative."""
    if not any(node.op == "add" for node in in_order([duration], leaves={"result"})):
        return duration
    is_near = elementwise("greater", duration, _NEARLY_ZERO * _magnitude(duration))
    is_rounding = elementwise("logical_and", is_near, elementwise("less", duration, ZERO))
    return elementwise("where", is_rounding, duration - elementwise("freeze", duration), duration)


def _magnitude(output: Node) -> Node:
    """What the value would be if no sum in it cancelled."""
    sizes: dict[Node, Node] = {}
    for node in in_order([output], leaves={"result"}):
        if node.op == "add":
            sizes[node] = sizes[node.args[0]] + sizes[node.args[1]]
        elif node.op == "multiply":
            sizes[node] = sizes[node.args[0]] * sizes[node.args[1]]
        elif node.op == "divide":
            sizes[node] = sizes[node.args[0]] / elementwise("abs", node.args[1])
        elif node.op == "gather":
            sizes[node] = ex.gather([sizes[arg] for arg in node.args], node.data)
        else:
            sizes[node] = elementwise("abs", node)
    return sizes[output]
