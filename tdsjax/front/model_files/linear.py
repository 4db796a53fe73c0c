"""The system or the transfer of the matrices that a file holds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tdsjax.model.constructors import state_space
from tdsjax.model.descriptor import descriptor
from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.model.system import System
from tdsjax.numerics.errors import TdsError


class Delayed(NamedTuple):
    """Matrices, and for each a number or the name of a delay."""

    matrices: list[np.ndarray]
    delays: list[Any]


def linear_model(
    mass: np.ndarray | None, state: Delayed, neutral: Delayed | None, ports: Mapping[str, Delayed]
) -> System | Transfer:
    """`mass` is E, and `ports` has those of B, C and D that are given."""
    if mass is None and not ports:
        return state_space(*state, *neutral or (None, None))
    if mass is not None and neutral:
        raise TdsError(
            "E and neutral terms do not go together. Remove one: with a singular E, a neutral "
            "term can be written as an algebraic equation with a delay."
        )
    size = len(state.matrices[0]) if state.matrices else 0
    ports = {name: _upright(name, port, size) for name, port in ports.items()}
    if neutral:
        state_space(*state, *neutral)  # checks the shapes
        mass, state, ports = _with_difference_as_state(state, neutral, ports)
    keywords = {name: port.matrices for name, port in ports.items()}
    keywords |= {f"{name}_delays": port.delays for name, port in ports.items()}
    return descriptor(np.eye(size) if mass is None else mass, *state, **keywords)


def _upright(name: str, port: Delayed, size: int) -> Delayed:
    """A file does not keep the direction of a vector."""
    wrong = {"B": (1, size), "C": (size, 1)}.get(name)
    return port._replace(matrices=[x.T if x.shape == wrong else x for x in port.matrices])


def _with_difference_as_state(
    state: Delayed, neutral: Delayed, ports: Mapping[str, Delayed]
) -> tuple[np.ndarray, Delayed, dict[str, Delayed]]:
    """The unknowns are v and x, with v' = sum A x(t - tau) and v = x + sum H x(t - sigma)."""
    identity = np.eye(len(state.matrices[0]))
    matrices = [np.kron([[0, 0], [-1, 1]], identity)]
    matrices += [np.kron([[0, 1], [0, 0]], A) for A in state.matrices]
    matrices += [np.kron([[0, 0], [0, 1]], H) for H in neutral.matrices]
    places = {"B": [[1], [0]], "C": [[0, 1]], "D": [[1]]}
    padded = {
        name: port._replace(matrices=[np.kron(places[name], x) for x in port.matrices])
        for name, port in ports.items()
    }
    delays = [0.0, *state.delays, *neutral.delays]
    return np.kron([[1, 0], [0, 0]], identity), Delayed(matrices, delays), padded
