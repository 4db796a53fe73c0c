"""How each block's response starts, which shows a negative net delay and an ill-posed loop."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.first_order import rank_of
from tdsjax.model.algebra.program import Program
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.minors import Minors, is_small
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring.factors import Factor, Leaf, Product, Sum
from tdsjax.numerics.errors import TdsError

_CANCELLED = 1e-13  # relative: a sum of a few rounded numbers that is meant to be zero


def _net(a: Any, b: Any) -> Any:
    # Python's own abs of a complex NaN raises if any earlier call into C has overflowed.
    return 0.0 if np.abs(a + b) <= _CANCELLED * np.abs(a) < math.inf else a + b


@dataclass(frozen=True)
class Onset:
    """gain s^degree exp(-s lag), the term that leads as s grows along the real axis.

    The gain is NaN where it is not known, and then the degree is an upper bound.
    """

    lag: float = math.inf
    degree: int = 0
    gain: complex = 0.0

    def __add__(self, other: "Onset") -> "Onset":
        if _net(self.lag, -other.lag) or self.degree != other.degree:  # NaN if both are zero
            return min(self, other, key=lambda x: (x.lag, -x.degree))
        gain = _net(self.gain, other.gain)
        return Onset(self.lag, self.degree - (gain == 0), gain or math.nan)

    def __mul__(self, other: "Onset") -> "Onset":
        return _onset(self.gain * other.gain, _net(self.lag, other.lag), self.degree + other.degree)

    def __pow__(self, power: int) -> "Onset":
        return Onset(self.lag * power, self.degree * power, self.gain**power) if self.gain else self


def _onset(gain: Any, lag: float = 0.0, degree: int = 0) -> Onset:
    return Onset(float(lag), degree, np.complex128(gain)) if gain != 0 else Onset()


_UNKNOWN = Onset(0.0, 0, math.nan)
_onsets = np.vectorize(_onset, otypes=[object])


def check_causal(diagram: Block, minors: Minors, inputs: Sequence[Any], whole: bool) -> None:
    """Refuse a loop that is ill posed or has a negative delay; with `whole`, the diagram too."""
    with np.errstate(all="ignore"):
        number = cache(lambda node: Program([node])(inputs)[0])
        onsets = _Onsets(minors, number, whole).of(diagram)
    if whole:
        _check_lag(onsets, f"The block {diagram.description} has")


def _check_lag(onsets: np.ndarray, subject: str) -> None:
    if (least := min(onset.lag for onset in onsets.flat)) < 0:
        raise TdsError(
            f"{subject} the negative net delay {least:g}, so its output would come before its "
            "input. A delay is written exp(-s * L) with L >= 0: check the sign."
        )


class _Onsets:
    def __init__(self, minors: Minors, number: Callable[[Node], Any], whole: bool) -> None:
        self._minors, self._number, self._whole = minors, number, whole
        self._of_factor = cache(self._factor)

    def of(self, block: Block) -> np.ndarray:
        match block:
            case bl.Leaf():
                try:
                    return self._of_leaf(block)
                except NotQuasiPolynomial:
                    return np.full(block.shape, _UNKNOWN)
            case bl.Series():
                return self.of(block.outer) @ self.of(block.inner)
            case bl.Parallel():
                return reduce(np.add, map(self.of, block.terms))
            case bl.Loop():
                return self._of_loop(block)
            case bl.Inverse():
                return self._of_inverse(block)
            case bl.Selection():
                return self.of(block.whole)[np.ix_(block.rows, block.columns)]
            case bl.Copies():
                return _onsets(np.eye(block.shape[0])) * self.of(block.each)
        assert isinstance(block, bl.Table)
        return np.array([self.of(entry).item() for entry in block.entries]).reshape(block.shape)

    def _of_inverse(self, block: bl.Inverse) -> np.ndarray:
        whole = self.of(block.whole)
        if whole.size == 1 and np.isfinite(whole.item().gain):
            return whole**-1
        with suppress(NotQuasiPolynomial):
            if whole.size > 1 and is_small(block):
                below = self._of_product(self._minors(block))
                above = (self._minors(block, (i,), (j,)) for i, j in np.ndindex(block.shape))
                if below.gain and np.isfinite(below.gain):
                    return np.reshape([*map(self._of_product, above)], block.shape) * below**-1
        return np.full(block.shape, _UNKNOWN)

    def _of_loop(self, loop: bl.Loop) -> np.ndarray:
        forward = self.of(loop.forward)
        around = self.of(loop.back) @ forward * _onset(loop.sign)
        _check_lag(around, f"The loop {loop.description} has")
        if around.size == 1 and around.item().lag == 0 < around.item().degree:
            return forward * (around * _onset(-1)) ** -1
        only = around.item() if around.size == 1 else _UNKNOWN
        if self._whole and only.lag > 0 < only.degree and np.isfinite(only.gain):
            raise TdsError(
                f"The block {loop.description} is of advanced type: its loop is delayed and has "
                "more zeros than poles, so it has roots arbitrarily far to the right. Add a filter "
                "to the derivative."
            )
        direct = [
            0 if x.lag or x.degree < 0 else math.nan if x.degree else x.gain for x in around.flat
        ]
        returned = np.vectorize(_net, otypes=[complex])(
            np.eye(len(around)), -np.reshape(direct, around.shape)
        )
        if not np.isfinite(returned).all():
            return forward @ np.full(around.shape, _UNKNOWN)
        if rank_of(returned, _CANCELLED) < len(returned):
            raise TdsError(
                f"The loop {loop.description} is ill posed: its direct path, without delay or lag, "
                "makes an algebraic loop with no unique solution (1 + L is singular at infinite "
                "frequency). Change its gain or sign, or add a lag."
            )
        return forward @ _onsets(np.linalg.inv(returned))

    def _of_leaf(self, leaf: bl.Leaf) -> np.ndarray:
        value = self._minors.value_of(leaf)
        if leaf.order == 1 and leaf.shape == (1, 1):
            above, below = (self._of_product(self._minors(leaf, x, x)) for x in ((0,), ()))
            return np.array([[above * below**-1]])
        kept = np.ix_(leaf.order + np.array(leaf.rows), leaf.order + np.array(leaf.columns))
        if isinstance(value, ar.Fractions):
            own = np.array(list(map(self._of_product, value.products()))).reshape(value.shape)[kept]
        else:
            own = self._of_terms(value, kept)
        if not leaf.order:
            return own
        whole = ar.lowered(value)
        coefs, n = tm.coefs_of(whole), leaf.order
        slope = self._number(coefs.get(tm.Key(1), ex.zeros(whole.shape)))
        algebraic = np.flatnonzero(~slope.any(axis=0)[:n])
        if rank_of(slope) != n - len(algebraic):
            return own + _UNKNOWN
        own = own + _onsets(self._through(whole, algebraic)[kept])
        if coefs.keys() != {tm.Key(), tm.Key(1)} or not np.array_equal(slope[:n, :n], np.eye(n)):
            return own + Onset(0.0, -1, math.nan)  # the delays of states are not followed
        fixed = self._number(coefs[tm.Key()])
        B, C = fixed[:n, kept[1][0]], fixed[kept[0][:, 0], :n]
        first = np.where(np.abs(C @ B) > _CANCELLED * (np.abs(C) @ np.abs(B)), C @ B, 0)
        return own + _onsets(first, 0.0, -1) + Onset(0.0, -2, math.nan)

    def _through(self, bordered: tm.Value, algebraic: np.ndarray) -> np.ndarray:
        """The undelayed gain C W^-1 B through these unknowns; NaN if they are not determined."""
        now = np.zeros(bordered.shape)
        for key, coef in tm.coefs_of(bordered).items() if algebraic.size else ():
            if not key.power and self._number(key.delay.node()) == 0:
                now = now + self._number(coef)
        try:
            return now[:, algebraic] @ np.linalg.solve(now[algebraic][:, algebraic], now[algebraic])
        except np.linalg.LinAlgError:
            return np.full(now.shape, math.nan)

    def _of_terms(self, value: tm.Value, kept: Any = ()) -> Any:
        def term(key: tm.Key, coef: Node) -> Any:
            own = _onsets(self._number(coef)[kept], self._number(key.delay.node()), key.power)
            return own * Onset(0.0, -len(key.kernels), math.nan if key.kernels else 1.0)

        zero = _onsets(np.zeros(value.shape)[kept])
        return reduce(np.add, (term(*x) for x in tm.coefs_of(value).items()), zero)

    def _factor(self, factor: Factor) -> Onset:
        if isinstance(factor, Sum):
            return reduce(Onset.__add__, map(self._of_product, factor.products))
        assert isinstance(factor, Leaf)
        return self._of_terms(factor.terms)

    def _of_product(self, product: Product) -> Onset:
        start = _onset(self._number(product.gain), self._number(product.delay.node()))
        parts = (self._of_factor(factor) ** power for factor, power in product.powers.items())
        return reduce(Onset.__mul__, parts, start)
