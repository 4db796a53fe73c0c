"""What the reader can know about an array, besides an expression or a sum of terms."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node, Shape
from tdsjax.model.algebra.terms import Terms
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring.arrays import Fractions
from tdsjax.model.factoring.factors import delays_in as delays_of_products


@dataclass(frozen=True)
class Opaque:
    """Analytic in s, in some other way. It may be the determinant of a known `matrix`."""

    is_real: bool
    delays: frozenset[Node] = frozenset()
    """Each h that went into it written as exp(-s h), and that depends on a parameter."""
    matrix: Terms | Fractions | None = None
    identity: object = field(default_factory=object)


@dataclass(frozen=True)
class NotAnalytic:
    """An error if it reaches the result. The `cause` completes "The function ..."."""

    cause: str


@dataclass(frozen=True)
class Part:
    """scale * whole.real + offset, or the same of whole.imag.

    JAX splits a complex number like this to combine it with a real one, then joins the parts.
    """

    which: str
    whole: Terms | Fractions | Opaque
    scale: Node = ex.ONE
    offset: Node = ex.ZERO


Known = Node | Terms | Fractions | Opaque | NotAnalytic | Part

_USES_PART = NotAnalytic("takes abs, or the real or imaginary part, of something that depends on s")


def fault_of(value: Known) -> NotAnalytic | None:
    if isinstance(value, Part):
        return _USES_PART
    return value if isinstance(value, NotAnalytic) else None


def delays_in(values: Iterable[Known]) -> frozenset[Node]:
    found: set[Node] = set()
    for value in values:
        delays = {key.delay for key in value.coefs} if isinstance(value, Terms) else set()
        if isinstance(value, Fractions):
            delays = delays_of_products([x for summands in value.entries for x in summands])
        found |= {delay.node() for delay in delays if delay.varying and delay.looks_nonnegative}
        if isinstance(value, Opaque):
            found |= value.delays
    return frozenset(found)


def with_parts(name: str, args: list[Known], shape: Shape) -> Known:
    """Follow arithmetic on a part, as long as the parts can still be joined."""
    match name, args:
        case "complex", [Part(which="real") as real, Part(which="imag") as imag]:
            return _joined(real, imag, shape)
        case "convert_element_type", [Part() as part]:
            return part
        case "neg", [Part() as part]:
            return Part(part.which, part.whole, -part.scale, -part.offset)
        case ("mul", [Part() as part, Node() as x]) | ("mul", [Node() as x, Part() as part]):
            return Part(part.which, part.whole, part.scale * x, part.offset * x)
        case "div", [Part() as part, Node() as x]:
            return Part(part.which, part.whole, part.scale / x, part.offset / x)
        case ("add", [Part() as part, Node() as x]) | ("add", [Node() as x, Part() as part]):
            return Part(part.which, part.whole, part.scale, part.offset + x)
        case "sub", [Part() as part, Node() as x]:
            return Part(part.which, part.whole, part.scale, part.offset - x)
        case "sub", [Node() as x, Part() as part]:
            return Part(part.which, part.whole, -part.scale, x - part.offset)
    return _USES_PART


def _joined(real: Part, imag: Part, shape: Shape) -> Known:
    wholes = [
        part.whole if isinstance(part.whole, Opaque) else ar.broadcast(part.whole, shape)
        for part in (real, imag)
    ]
    if wholes[0] != wholes[1] or ex.broadcast(real.scale, shape) != ex.broadcast(imag.scale, shape):
        return _USES_PART
    offset = real.offset + ex.constant(1j) * imag.offset
    if isinstance(wholes[0], Opaque):
        return Opaque(wholes[0].is_real and offset.is_real and real.scale.is_real, wholes[0].delays)
    return ar.add(ar.multiply(wholes[0], real.scale), offset)
