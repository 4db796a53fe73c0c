"""Both users of the traversal see through calls, loops, branches and split complex arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tdsjax as tds
from tdsjax.model.forms import Analytic
from tdsjax.model.system import form_of
from tdsjax.spectrum.evaluators.sampled.flattening import flatten

POINT, GAINS = 0.3 + 0.7j, np.array([0.3, -0.2, 0.7])


def looped(z, k):
    return lax.scan(lambda total, gain: (total * gain + k * z, total), z, GAINS)[1].sum()


def determinant(z, k):
    return 2 * jnp.linalg.det(z * np.eye(3) + k * np.vander(GAINS)) + 1


ANALYTIC = {
    "scaled": lambda z, k: lax.complex(k * z.real / 2 + 1, z.imag * k / 2),
    "negated": lambda z, k: lax.complex(k - z.real, -z.imag),
    "reflected": lambda z, k: lax.complex(k - z.real, 2 - z.imag),
    "raised": lambda z, k: lax.complex(z.real, z.imag + k),
    "across a call": lambda z, k: jax.jit(lax.complex)(k * z.real, k * z.imag),
    "mapped": lambda z, k: jax.vmap(lambda a: (z * GAINS + a) * z / k)(GAINS[:2]).sum(),
    "derivative": lambda z, k: jax.jvp(lambda k: (z * z + k) / k, (k,), (1.0,))[1],
    "chosen": lambda z, k: lax.cond(k > 0, lambda: z * k, lambda: z + 1),
    "looped": looped,
    "determinant": determinant,
}


@pytest.mark.parametrize("name", ANALYTIC)
def test_the_interpreter_finds_the_polynomial(name):
    form = form_of(tds.system(lambda s, k: s**4 + ANALYTIC[name](s, k), k=0.8))
    assert not isinstance(form, Analytic)
    root = np.roots(form.coefs[0, ::-1])[0]
    assert abs(root**4 + jax.jit(ANALYTIC[name])(root, 0.8)) < 1e-12


@pytest.mark.parametrize("name", ANALYTIC)
def test_the_flat_function_is_the_same_and_uses_no_part(name):
    def function(s, k):
        return ANALYTIC[name](jnp.sqrt(s), k)

    assert isinstance(form_of(tds.system(function, k=0.8)), Analytic)
    flat = flatten(function, (jax.ShapeDtypeStruct((), float),))
    # The operations that lie on some path from s to the result.
    paths = {id(flat.jaxpr.invars[0]): {"s"}}
    for eqn in flat.jaxpr.eqns:
        if before := set().union(*(paths.get(id(x), ()) for x in eqn.invars)):
            paths |= {id(x): before | {eqn.primitive.name} for x in eqn.outvars}
    assert paths[id(flat.jaxpr.outvars[0])].isdisjoint({"real", "imag", "scan", "cond"})
    (found,) = jax.jit(lambda *args: jax.core.eval_jaxpr(flat.jaxpr, flat.consts, *args))(
        POINT, 0.8
    )
    np.testing.assert_allclose(found, jax.jit(function)(POINT, 0.8), rtol=1e-14)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: lax.complex(2 * z.real, 3 * z.imag),
        lambda z: lax.complex(z.real, -z.imag),
        lambda z: lax.complex(1 - z.real, z.imag),
        lambda z: lax.complex(z.imag, z.real),
        lambda z: lax.complex(z.real, (z * z).imag),
        lambda z: lax.complex(1 / z.real, 1 / z.imag),
        lambda z: lax.complex(z.real * z.real, z.imag * z.imag),
        lambda z: lax.complex(z.real[:, None], z.imag[None, :]),
        lambda z: lax.map(lambda parts: lax.complex(*parts), (z.real, z.imag[::-1])),
    ],
)
def test_parts_that_are_treated_differently_are_refused(function):
    with pytest.raises(tds.TdsError, match="not analytic"):
        tds.system(lambda s: function(s * GAINS).sum())


def test_a_choice_does_not_hide_the_rounding_of_multiplying_out():
    def chosen(s, k=1.0, *, a):
        return s**3 + jnp.where(k > 0, (s + a + 0.5) * (s + a - 0.49) - (s + a) ** 2, s)

    assert not isinstance(form_of(tds.system(lambda s, k=1.0: chosen(s, k, a=0.1))), Analytic)
    assert isinstance(form_of(tds.system(lambda s, k=1.0: chosen(s, k, a=3e7))), Analytic)
