"""One step, explicit or implicit. Each gives a polynomial for w, and an estimate of its error."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from numpy.polynomial import legendre

from tdsjax.simulation.past import DEGREE, Window, polynomial
from tdsjax.simulation.problem import Problem

# 0 and the nodes of Radau IIA, which are the zeros of P_5 - P_4, moved to (0, 1].
_NODES = np.r_[0, (1 + np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)[:-1]) / 2, 1]
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))  # from values to coefficients
_INTEGRALS = (np.vander(_NODES[1:], DEGREE + 1, True)[:, 1:] / np.arange(1, DEGREE + 1)) @ (
    np.linalg.inv(np.vander(_NODES[1:], increasing=True))
)
# The last Chebyshev coefficient is 1/512 of the last in theta. It is mostly far above the error,
# but passes through zero where the error does not; hence the factor 8.
_TAIL = 8 / 512
_MOST_ITERATIONS = 7
_NEWTON_SHARE = 0.03  # of the tolerance


class Attempt(NamedTuple):
    """A step to make."""

    problem: Problem
    window: Window
    t: jax.Array
    h: jax.Array
    x: jax.Array
    blur: jax.Array
    rtol: jax.Array
    atol: jax.Array  # for each entry of w

    def tolerance(self, sizes: jax.Array) -> jax.Array:
        # No entry is known better than the rounding of the largest, which may feed it.
        return self.atol + self.rtol * sizes + 1e-15 * sizes.max()


class Step(NamedTuple):
    coefs: jax.Array
    x: jax.Array  # at the end
    error: jax.Array  # of each entry of w; NaN if the step failed
    stiffness: jax.Array  # h times the fastest rate, roughly


def _sum(weights: np.ndarray | jax.Array, terms: list[jax.Array] | jax.Array) -> jax.Array:
    """sum_k weights[..., k] terms[k], written out so that XLA fuses it under vmap."""
    return reduce(jnp.add, (weights[..., k, None] * terms[k] for k in range(weights.shape[-1])))


def _fitted(values: jax.Array) -> jax.Array:
    """The coefficients through values at the nodes. A constant stays exact."""
    return _sum(_FIT[:, 1:], values[1:] - values[0]).at[0].set(values[0])


def _explicit_step(attempt: Attempt) -> Step:
    """Tsitouras' 5(4) pair and its dense output, from diffrax. No delay may be shorter than h.

    The stages are written out here, so that one read of the past serves them all.
    """
    from diffrax import Tsit5

    problem, window, t, h, x, blur = attempt[:6]
    tableau, size = Tsit5.tableau, len(x)
    times, delayed, _ = window.read(problem, t, h, np.r_[0, tableau.c[:-1]], blur)
    states, slopes = [x], [problem.equations(times[0], x, delayed[0])[:size]]
    for stage, row in enumerate(tableau.a_lower, 1):
        node = min(stage, len(times) - 1)  # the last two stages share theirs
        states.append(x + h * _sum(row, slopes))
        slopes.append(problem.equations(times[node], states[-1], delayed[node])[:size])
    dense = Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7))
    weights = _FIT[1:, 1:] @ jax.vmap(dense.evaluate)(_NODES[1:])
    coefs = jnp.concatenate([x[None], h * _sum(weights, slopes)])
    error = h * _sum(tableau.b_error, slopes)
    if problem.history.result.size > size:
        times, delayed, _ = window.read(problem, t, h, _NODES, blur)
        values = jax.vmap(problem.equations)(times, polynomial(coefs, _NODES), delayed)
        signals = _fitted(values[:, size:])
        coefs, error = jnp.hstack([coefs, signals]), jnp.append(error, _TAIL * signals[-1])
    # The test of Hairer and Wanner, Solving Ordinary Differential Equations II, IV.2.
    change, gap = (abs(y[-1] - y[-2]).max(initial=0) for y in (slopes, states))
    stiffness = lax.stop_gradient(h * change) / lax.stop_gradient(gap + 1e-300)
    return Step(coefs, states[-1], error, stiffness)


def _collocation(attempt: Attempt) -> tuple[Callable, Callable, jax.Array]:
    """The residual of the unknowns, their values at the nodes, and a guess."""
    problem, window, t, h, x, blur = attempt[:6]
    size, entries = len(x), problem.history.result.size
    times, known, is_own = window.read(problem, t, h, _NODES, blur)
    own_theta = jnp.where(is_own, _NODES[:, None] - problem.delays / h, 0)

    def at_nodes(unknowns: jax.Array) -> jax.Array:
        return jnp.append(x, unknowns).reshape(DEGREE + 1, entries)

    def residual(unknowns: jax.Array) -> jax.Array:
        w = at_nodes(unknowns)
        delayed = jnp.where(is_own[..., None], polynomial(_fitted(w), own_theta), known)
        found = jax.vmap(problem.equations)(times, w[:, :size], delayed)
        states = jnp.vstack([w[0], w[0] + h * _sum(_INTEGRALS, found[1:])])
        # No slices here: jaxlib 0.10 miscompiles the gradient through an empty one.
        return unknowns - jnp.where(np.arange(entries) < size, states, found).ravel()[size:]

    return residual, at_nodes, jnp.tile(jnp.pad(x, (0, entries - size)), DEGREE + 1)[size:]


def _implicit_step(attempt: Attempt) -> Step:
    """Collocation at five Radau nodes, which is L-stable, by Newton's method.

    A delay shorter than h reads the polynomial that is being found, and is in the Jacobian.
    diffrax's implicit solvers will not do: their stages lie beyond the end of the step, across
    a jump, and their dense output is only cubic.
    """
    fixed = lax.stop_gradient(attempt)
    residual, at_nodes, guess = _collocation(fixed)

    def iterate(state: tuple) -> tuple:
        unknowns, _, _, count = state
        jacobian, value = jax.jacfwd(lambda y: (residual(y),) * 2, has_aux=True)(unknowns)
        factors = lu_factor(jacobian)
        unknowns -= lu_solve(factors, value)
        left = at_nodes(lu_solve(factors, residual(unknowns))).at[0, : len(fixed.x)].set(0)
        allowed = _NEWTON_SHARE * fixed.tolerance(abs(at_nodes(unknowns)).max(axis=0))
        return unknowns, factors, (abs(left) / allowed).max(), count + 1

    blank = jnp.zeros((len(guess),) * 2), jnp.zeros(len(guess), jnp.int32)
    unknowns, factors, remainder, _ = lax.while_loop(
        lambda state: (state[2] > 1) & (state[3] < _MOST_ITERATIONS),
        iterate,
        (guess, blank, jnp.inf, 0),
    )
    # One more correction carries the derivatives, by the implicit function theorem.
    residual, at_nodes, _ = _collocation(attempt)
    w = at_nodes(unknowns - lu_solve(factors, residual(unknowns)))
    coefs = _fitted(w)
    error = jnp.where(remainder <= 1 / _NEWTON_SHARE, _TAIL * coefs[-1], jnp.nan)
    return Step(coefs, w[-1, : len(attempt.x)], error, jnp.zeros(()))


def take_step(attempt: Attempt, is_implicit: Any, is_needed: jax.Array) -> Step:
    """Only the method that is asked for is compiled, unless the choice is traced.

    Either way the step is a branch of its own, which XLA fuses alike wherever it stands.
    """
    explicit, implicit = partial(_guarded, _explicit_step), partial(_guarded, _implicit_step)
    if not isinstance(is_implicit, bool):
        return lax.cond(is_implicit, implicit, explicit, attempt)
    size = attempt.problem.history.result.size
    blank = Step(jnp.zeros((DEGREE + 1, size)), attempt.x, jnp.zeros(size), jnp.zeros(()))
    return lax.cond(is_needed, implicit if is_implicit else explicit, lambda _: blank, attempt)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _guarded(method: Callable[[Attempt], Step], attempt: Attempt) -> Step:
    """A step that is not kept adds nothing to a gradient, not even zero times NaN."""
    return method(attempt)


def _guarded_backwards(_: Callable, pull_back: Callable, weights: Step) -> tuple[Attempt]:
    is_used = (weights.coefs != 0).any() | (weights.x != 0).any()
    return jax.tree.map(
        lambda x: x if x.dtype == jax.dtypes.float0 else jnp.where(is_used, x, 0),
        pull_back(weights),
    )


_guarded.defvjp(jax.vjp, _guarded_backwards)
