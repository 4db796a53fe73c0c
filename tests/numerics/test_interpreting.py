"""The interpreter against XLA, which runs the same equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax

from tdsjax.numerics.interpreting import Interpreter, NotWorthIt
from tdsjax.numerics.numpy_rules import RULES, WITHOUT_PARAMETERS

ODD = [0.0, -0.0, 0.5, -1.5, 2.5, 1e30, -1e30, np.inf, -np.inf, np.nan]
NUMBERS = st.sampled_from(ODD) | st.integers(-4000, 4000).map(lambda n: n / 1000)


def elementwise(x, y):
    z, whole = lax.complex(x, y), x.astype(jnp.int32)
    tame = lax.complex(jnp.tanh(x), jnp.tanh(y))
    small = jnp.clip(whole, -9, 9)
    unary = "exp expm1 exp2 log log1p sqrt rsqrt cbrt floor ceil tanh atan asinh asin acos sign"
    return [
        [getattr(lax, name)(x) for name in [*unary.split(), "square", "is_finite", "round"]],
        [getattr(lax, name)(tame.real) for name in ("sin", "cos", "tan", "sinh", "cosh")],
        [x + y, x - y, x * y, x / y, -x, x**3, lax.pow(abs(x), y), lax.rem(tame.real, 0.3)],
        [x == y, x != y, x < y, x <= y, x > y, x >= y, (x < y) & (y < 1) | ~(x > 0) ^ (y > 0)],
        [lax.max(x, y), lax.min(x, y), lax.clamp(-1.0, x, 1.0), lax.atan2(x, y), jnp.round(x)],
        [z.real, z.conj().imag, abs(tame), jnp.sign(jnp.nan_to_num(tame)), jnp.exp(tame)],
        [whole, x.astype(jnp.int8), x.astype(bool), lax.div(small, jnp.int32(-2)), small % 4],
        [lax.select_n(abs(small) % 3, x, y, -x), lax.nextafter(tame.real + 2, 0.0)],
        [small << 2, small >> 1, small << 40],
        [lax.bitcast_convert_type(small, jnp.uint32), jax.grad(lambda t: (t * t).sum())(x)],
    ]


def rearranging(x, at):
    wide = jnp.arange(24.0).reshape(2, 3, 4) + jnp.nan_to_num(jnp.tanh(x))
    return [
        [x.sum(0), x.prod(1), x.max(), x.min(1), (x > 0).all(0), (x > 0).any(), x[:0].sum(0)],
        [x.argmax(1), x.argmin(0), x.cumsum(1), lax.cumprod(jnp.tanh(x), 0, reverse=True)],
        [lax.cummax(x, 1), lax.cummin(x, 0), x.T, x[::-1, 1::2], lax.reshape(x, (6, 2), (1, 0))],
        [jnp.stack([x, -x], 1), jnp.hstack([x, x]), jnp.unstack(x), jnp.split(x, [1], 1)],
        [jnp.tile(x, (2, 1)), lax.pad(x, 7.0, [(1, -1, 1), (-2, 3, 0)]), jnp.eye(3, 4) * x],
        [jnp.einsum("abc,dbc->bda", wide, wide), wide[0, 0] @ wide[1, 1], x[1, 2]],
        [x[at[0]], lax.dynamic_update_slice(x, wide[0, :2, :2], (at[1], at[2]))],
        [x[at], x[at, at], jnp.take(x, at, 1), jnp.take(x, at, 0, mode="clip")],
        [jax.vmap(lambda row, i: lax.dynamic_slice(row, (i,), (2,)))(x, at)],
        [x.at[at[0]].set(1.0), x.at[:, at].add(1.0), x.at[at].add(wide[0], mode="clip")],
        [jax.vmap(lambda row, i: row.at[i].set(5.0))(x, at)],
    ]


def looping(x, at):
    def halvings(n):
        return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + x[0]), (n, x[1]))

    def scanned(reverse):
        return lax.scan(lambda c, row: (c + row * x[0], (c, row[0])), x[1], x, reverse=reverse)

    return [
        [halvings(9.0), jax.vmap(halvings)(at * 3.0), scanned(False), scanned(True)],
        [lax.switch(at[0], [jnp.negative, jnp.tanh, jnp.abs], x), jax.nn.relu(jnp.tanh(x))],
        [lax.platform_dependent(x, cpu=jnp.tanh, default=jnp.tanh), jnp.sort(at)],
    ]


class Both:
    def __init__(self, function, *example):
        self.compiled = jax.jit(function)
        self.interpreter = Interpreter(self.compiled.trace(*example).lojax.jaxpr)
        self.interpreter.allowance = np.inf

    def agree(self, *args):
        expected = jax.tree.leaves(self.compiled(*args))
        for place, (x, y) in enumerate(zip(self.interpreter(*args), expected, strict=True)):
            assert (x.shape, x.dtype) == (y.shape, y.dtype), place
            np.testing.assert_allclose(x * 1, y * 1, rtol=1e-13, atol=1e-14, err_msg=str(place))


MATRIX, INDICES = np.ones((3, 4)), np.zeros(3, int)


@pytest.fixture(scope="module")
def kernels():
    return {
        "scalars": Both(elementwise, 1.0, 1.0),
        "vectors": Both(elementwise, np.ones(4), np.ones(4)),
        "rearranging": Both(rearranging, MATRIX, INDICES),
        "looping": Both(looping, MATRIX, INDICES),
    }


@given(arrays(float, (2, 4), elements=NUMBERS, fill=st.nothing()))
def test_arithmetic_agrees_on_infinities_and_nan(kernels, pair):
    kernels["vectors"].agree(*pair)
    for x, y in pair.T:
        kernels["scalars"].agree(float(x), float(y))


@given(
    arrays(float, (3, 4), elements=NUMBERS.filter(lambda x: abs(x) != 1e30), fill=st.nothing()),
    arrays(int, 3, elements=st.integers(-6, 6), fill=st.nothing()),
)
def test_indexing_and_loops_agree_out_of_bounds(kernels, x, at):
    kernels["rearranging"].agree(x, at)
    kernels["looping"].agree(x, at)


def test_every_rule_is_tried_above_and_only_the_sort_is_compiled(kernels):
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for inner in jax.tree.leaves(equation.params):
                if hasattr(inner, "eqns"):
                    yield from names(inner)

    cases = (elementwise, 1.0, 1.0), (rearranging, MATRIX, INDICES), (looping, MATRIX, INDICES)
    tried = {name for f, *args in cases for name in names(jax.make_jaxpr(f)(*args).jaxpr)}
    by_version = {"stack", "unstack", "tile", "exp2"}  # not primitives in every JAX
    assert {*RULES, *WITHOUT_PARAMETERS} - tried <= by_version
    assert {x for both in kernels.values() for x in both.interpreter.foreign} == {"sort"}


def test_a_long_loop_is_given_up():
    def count(n):
        return lax.while_loop(lambda x: x < n, lambda x: x + 1, 0.0)

    interpreter = Interpreter(jax.make_jaxpr(count)(1.0))
    assert list(interpreter(10.0)) == [10.0]
    with pytest.raises(NotWorthIt):
        interpreter(1e15)


def test_an_overflow_leaves_python_s_complex_numbers_alone():
    interpreter, unknown = Interpreter(jax.make_jaxpr(lambda x: x**3)(1.0)), complex("nan")
    (large,) = interpreter(1e200)
    assert np.isnan(abs(unknown)) and np.isinf(large)
