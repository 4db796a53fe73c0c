"""Agents that see only their neighbours late agree whatever the delays are (Lemma 8.18).

No walk could show it: as a delay grows, roots come ever closer to the axis.
"""

from collections.abc import Sequence
from functools import reduce
from operator import and_
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.terms import Key, Terms


def is_cooperative(terms: Terms, position: int, inputs: Sequence[Any]) -> Any:
    """Whether it is M x' = A x + delayed terms, whose delays alone grow with that input.

    M is diagonal and positive. No entry of a delayed term is negative, nor one off A's diagonal.
    """
    keys, lead = list(terms.coefs), terms.coefs.get(Key(power=1))
    is_beside: Any = np.eye(max(terms.shape, default=1)) == 0
    if not terms.is_real or lead is None or (lead.support & is_beside).any():
        return False
    others = [*terms.coefs.values(), *jax.tree.leaves([key.kernels for key in keys])]
    parts = [part for key in keys for part in key.delay.parts if position in part[0].inputs]
    if any(position in node.inputs for node in others) or sum(key.power for key in keys) > 1:
        return False
    if any(atom.op != "input" or count < 0 for atom, count in parts):
        return False

    def has_sign(key: Key, coef: Any) -> Any:
        if key.power:
            return ((coef > 0) | is_beside).all()
        return ((coef <= 0) | (~is_beside & (key == Key()))).all()

    return reduce(and_, map(has_sign, keys, Program(list(terms.coefs.values()))(inputs)))
