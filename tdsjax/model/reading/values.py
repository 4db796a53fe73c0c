"""What the reader can know about an array, besides an expression or a sum of terms."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.terms import Terms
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


Known = Node | Terms | Fractions | Opaque | NotAnalytic


def fault_of(values: Iterable[Known]) -> NotAnalytic | None:
    return next((value for value in values if isinstance(value, NotAnalytic)), None)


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
