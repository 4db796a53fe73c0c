"""The text reader, against the same formulas written in Python."""

import cmath
from cmath import exp, pi

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from tdsjax import TdsError
from tdsjax.model.text import canonical_name, parse

s = 0.3 + 0.7j
VALUES = {"a": 1.3, "b": -0.4, "k": 2.5, "tau": 0.8, "tau1": 0.2, "tau2": 0.5, "p": 3, "d": 2}
VALUES |= {"omega_n": 1.7, "k_p": 0.9, "lambda": 4.0}
a, b, k, tau, tau1, tau2 = (VALUES[name] for name in ("a", "b", "k", "tau", "tau1", "tau2"))


def value_of(text):
    parsed = parse(text)
    return complex(parsed.function(s, **{name: VALUES[name] for name in parsed.parameters}))


READINGS = {
    "s^2 + 2 s exp(-s tau1) + exp(-s tau2)": s**2 + 2 * s * exp(-s * tau1) + exp(-s * tau2),
    "s**2 + a - b*exp(-2*pi*s)": s**2 + a - b * exp(-2 * pi * s),
    "s**2 + k*s + 1 - exp(-tau*(s + k))": s**2 + k * s + 1 - exp(-tau * (s + k)),
    "(0*s + 0.8)*1e6*exp(-(tau1 + tau2)*s)": 0.8e6 * exp(-0.7 * s),
    "s + 1 + 2e^(−100s)": s + 1 + 2 * exp(-100 * s),
    "s + 1e6 e^(−1e-6 s)": s + 1e6 * exp(-1e-6 * s),
    "(1 − 0.4e^(−2πs/3)) s": (1 - 0.4 * exp(-2 * pi * s / 3)) * s,
    "e^(−sτ) + 2e^(−2τs)": exp(-s * tau) + 2 * exp(-2 * tau * s),
    "s − 2i + 0.5e^(0.7i) e^(−3s)": s - 2j + 0.5 * exp(0.7j - 3 * s),
    "s^1.5 + (π/2) e^(−s)/3": s**1.5 + pi / 6 * exp(-s),
    "s² + (p + d s)e^(−s)": s**2 + (3 + 2 * s) * exp(-s),
    "s²(s² − e^(−0.1s))": s**2 * (s**2 - exp(-0.1 * s)),
    "2s + s(s+1) + k(s+1) + 1e-3": 2 * s + (s + k) * (s + 1) + 0.001,
    "λ + e^{-λτ₁} = 0.": s + exp(-s * tau1),
    "λ s + 1": 4 * s + 1,
    "s = -k·e^(-s*tau) + 1": s + k * exp(-s * tau) - 1,
    "D(s; τ) = s + e^-s = 0": s + exp(-s),
    "s⁻¹ + e⁻²ˢ + 2×10⁻³ s": 1 / s + exp(-2 * s) + 0.002 * s,
    "𝑠 + 𝑘 𝑒^(−𝑠𝜏)\u200b": s + k * exp(-s * tau),
    "s² + ω_n s + ωₙ² + k_{p}": s**2 + 1.7 * s + 1.7**2 + 0.9,
    r"$\lambda + \frac{a}{b}\lambda\cdot\left(1 + \mathrm{e}^{-\lambda\tau_1}\right)$": (
        s + a / b * s * (1 + exp(-s * tau1))
    ),
    "s.^2 + k.*np.exp(-s);": s**2 + k * exp(-s),
    "s +\n  k\n  - 1": s + k - 1,
    "-s^2 - -s + -2^2": -(s**2) + s - 4,
    "s/2/k*3 - 1 - a - b": s * 1.5 / k - 1 - a - b,
    "s^2/2 + 10^-3 s + s^a k": s**2 / 2 + 0.001 * s + s**a * k,
    "2^(-s) + k^s + p^-1": 2**-s + k**s + 1 / 3,
    "sqrt(-4) s + √2 + √(s) + ln(s)": 2j * s + 2**0.5 + s**0.5 + cmath.log(s),
    "sin(s)^2 + cos(s)^2 + tan(s) + log(s)": 1 + cmath.tan(s) + cmath.log(s),
    "sinh(s) + cosh(s) + tanh(s)": exp(s) + cmath.tanh(s),
    "'s + (e^(-9s))^tau + exp(-9s)^0.5'": s + exp(-9 * s * tau) + exp(-4.5 * s),
    "(" * 32 + "s" + ")" * 32: s,
}


@pytest.mark.parametrize("text", READINGS)
def test_formula_has_its_value_on_paper(text):
    assert value_of(text) == pytest.approx(READINGS[text], rel=1e-13)


@pytest.mark.parametrize(
    ("text", "density", "start", "stop"),
    [
        ("uniform_kernel(s, 1, 3)", lambda t: 0.5, 1, 3),
        ("exponential_kernel(s, k)", lambda t: k * exp(-k * t), 0, 40),
        ("exponential_kernel(s, k, 2)", lambda t: exp(-k * t), 0, 2),
        ("gamma_kernel(s, 2, k)", lambda t: k**2 * t * exp(-k * t), 0, 40),
    ],
)
def test_kernel_is_the_transform_of_its_density(text, density, start, stop):
    expected = quad(lambda t: density(t) * exp(-s * t), start, stop, complex_func=True)[0]
    assert value_of(text) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("b s + a + b", ("b", "a")),
        ("s + 2ks + e^(-Ts - s)", ("ks", "Ts")),
        ("s + τ₁ + τ_1 + τ1 + tau1 + tau_1 + k_p", ("tau1", "tau_1", "k_p")),
        (r"e^{-\tau_ds} + k₁s", ("tau_d", "k1")),
        ("s + pi + e + i", ()),
    ],
)
def test_parameters_are_listed_in_order_of_appearance(text, names):
    assert parse(text).parameters == names


@pytest.mark.parametrize(
    ("typed", "name"),
    [("τ₁", "tau1"), (r"\tau_{12}", "tau12"), ("µ", "mu"), ("Ω", "Omega"), ("tau_1", "tau_1")],
)
def test_canonical_name_is_the_name_in_a_formula(typed, name):
    assert canonical_name(typed) == canonical_name(name) == name
    assert parse(f"s + {typed}").parameters == (name,)


def test_numbers_are_folded_and_whole_powers_stay_whole():
    jaxpr = jax.make_jaxpr(parse("s^(4/2) + sqrt(2) e^(-1) e^(-s)").function)(s)
    primitives = [equation.primitive.name for equation in jaxpr.eqns]
    assert (primitives.count("integer_pow"), primitives.count("exp")) == (1, 1)
    assert not {"pow", "sqrt", "div"} & set(primitives)


# The caret belongs under the character after the bar.
REFUSALS = {
    "1/2|s": "ambiguous",
    "1/s|(s+1)": "ambiguous",
    "s + 0|,5": "comma",
    "exp(-0|,5 s)": "comma",
    "exponential_kernel(s, 0|,5)": "comma",
    "e^-s |tau": "exponent end",
    "e^-2|*s": "exponent end",
    "s^1|/2": "exponent end",
    "9^9|^9": "power of a power",
    "s + |2e−3s": "lost its",
    "s + 2|e−sτ": "lost its",
    "s + |ke^(-s)": "k e",
    "s + K e^{-|Ls}": "Write L s",
    "s + exp(-|stau)": "Write s tau",
    "s + |kexp(-s)": "not a known function",
    "|abs(s + 1)": "not a known function",
    "1 + |G(s)": "not a known function",
    "s + |exp -s": "is a function",
    "|gamma_kernel(s, 2)": "shape, rate",
    r"|\sqrt[3]{s}": "as a power",
    "|√2s": "ambiguous",
    "s |2": "operator is missing",
    "s +|": "missing",
    "|(s + 1": "never closed",
    "(s + 1|]": "closes no bracket",
    "s = 1 |= 2": "one equation",
    "s + |nan": "finite",
    "s|/(1 - 1)": "divides by zero",
    "s + |log(0)": "no finite value",
    "s + 9|^(9^9)": "overflows",
    "s + |exp(1000)": "overflows",
    "s + |1e999": "float64",
    "((s+1)^50)|^50": "limit of 100",
    "((1+e^(-s))^50)|^3": "limit of 100",
    "s^60 |s^60": "limit of 100",
    "s + k|^1e300": "limit of 100",
    "|z + 1": "does not depend on s",
    r"s + |\int": "LaTeX",
    "|__import__('os')": "cannot stand here",
}


@pytest.mark.parametrize("marked", REFUSALS)
def test_refusal_names_the_cause_and_points_at_it(marked):
    text = marked.replace("|", "")
    with pytest.raises(TdsError, match=REFUSALS[marked]) as refusal:
        parse(text)
    *_, line, caret = str(refusal.value).split("\n")
    assert line.strip() == text
    assert caret.index("^") - line.index(text) == marked.index("|")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s+" * 10**6 + "1", "limit of 10000"),
        ("(" * 4000 + "s" + ")" * 4000, "limit of 32"),
        ("exp(" * 1000 + "s" + ")" * 1000, "limit of 32"),
        ("√" * 9000 + "s", "ambiguous"),
        ("s + 1\ns + 2", "joins this line"),
        (" ", "empty"),
        (b"s", "must be a str"),
    ],
    ids=range(7),
)
def test_unreasonable_text_gets_a_short_refusal(text, cause):
    with pytest.raises(TdsError, match=cause) as refusal:
        parse(text)
    assert len(str(refusal.value)) < 400


def test_long_sums_and_runs_of_signs_do_not_recurse():
    assert value_of("s+" * 2000 + "-" * 2001 + "s") == pytest.approx(1999 * s)


def test_missing_value_is_named():
    with pytest.raises(TdsError, match="No value for ks"):
        parse("s + ks").function(s, k=1)


def combine(left, right, spelling):
    template, operation = spelling
    return template.format(left[0], right[0]), operation(left[1], right[1])


LEAVES = [("s", s), ("2s", 2 * s), ("s²", s * s), ("τ₁", tau1), ("k", k), ("1e-1", 0.1)]
LEAVES += [("3i", 3j), ("πs", pi * s), ("e^{-sτ}", exp(-s * tau)), ("exp(-2 s)", exp(-2 * s))]
SPELLINGS = [
    ("{} + {}", lambda x, y: x + y),
    ("{} − ({})", lambda x, y: x - y),
    ("({})({})", lambda x, y: x * y),
    (r"\left[{}\right] \cdot ({})", lambda x, y: x * y),
    ("-({})**2 + {}", lambda x, y: y - x * x),
    ("({})/4*({})", lambda x, y: x * y / 4),
    (r"\frac{{{}}}{{k}}({})", lambda x, y: x * y / k),
]
formulas = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(combine, inner, inner, st.sampled_from(SPELLINGS)),
    max_leaves=6,
)


@settings(max_examples=80)
@given(formulas)
def test_generated_formula_has_the_value_it_was_built_from(formula):
    text, expected = formula
    assert value_of(f"s = {text}") == pytest.approx(s - expected, rel=1e-10, abs=1e-10)


PIECES = [*"ssseekτλπi0129..,+-−*/^^(())[]{}_=²⁻₁√ \n\\", "exp(", r"\frac", "1e308", "log("]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_a_scalar_function_or_a_clear_refusal(text):
    try:
        parsed = parse(f"s+{text}")
    except TdsError as refusal:
        assert str(refusal).endswith("^")
    else:
        values = dict.fromkeys(parsed.parameters, 0.5)
        assert jax.eval_shape(lambda z: parsed.function(z, **values), s).shape == ()
        assert all(name.isascii() and name.isidentifier() for name in parsed.parameters)
