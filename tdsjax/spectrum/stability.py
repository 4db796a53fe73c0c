"""The three questions about one system: abscissa, number of unstable roots, stability."""

import math
from types import ModuleType
from typing import Any

import jax
import numpy as np

from tdsjax.model.forms import Factored, Form, QuasiPolynomial
from tdsjax.model.layouts import Expand
from tdsjax.model.system import System, as_system, form_of, is_periodic
from tdsjax.numerics.compiling import question
from tdsjax.numerics.errors import UNDECIDED, TdsError, as_jax, is_traced, on_host, warn_uncertified
from tdsjax.numerics.first_gradient import differentiable_question
from tdsjax.numerics.status import Status
from tdsjax.spectrum.abscissa import rightmost
from tdsjax.spectrum.count import Count, count_right_of
from tdsjax.spectrum.evaluators.registry import kind_of, prepared
from tdsjax.spectrum.evaluators.sampled.beyond import as_analytic, is_at_lag


@differentiable_question
def spectral_abscissa(system: System, *, strong: bool = True) -> jax.Array:
    """The largest real part of a characteristic root. Works under jit, vmap and grad.

    A root is found by Newton's method, and a count shows that none lies right of it. For a neutral
    system this is the strong abscissa, which survives arbitrarily small changes of the delays;
    ``strong=False`` gives the nominal one. The value is -inf if there is no root, and NaN if the
    search fails or traced values are invalid.

    Derivatives come from the implicit function theorem. At a tie they are those of one of the tied
    roots; at a multiple root, where the true ones are unbounded, they are large but finite.

    For a periodic system it is log|mu| / period of the largest of its `tds.multipliers`.

    >>> round(float(spectral_abscissa(system("s - 2 - exp(-s)"))), 6)
    2.120028
    """
    if is_periodic(system := as_system(system)):
        return _floquet().abscissa(system)
    form = checked_form(system, 0.0)
    if not strong and form.neutral:
        from tdsjax.spectrum.neutral.nominal import nominal_rightmost

        if is_traced(form) and isinstance(form, Factored):  # traced values cannot choose its ties
            form = form_of(system, expand=Expand.ALL)
        found = (
            nominal_rightmost(form)
            if isinstance(form, QuasiPolynomial | Factored)
            else rightmost(form)
        )
    else:
        found = rightmost(form)
    found = on_host(found)
    abscissa = as_jax(found.root.real)
    if is_traced(found.status) or found.certified:
        return abscissa
    if is_at_lag(form, abscissa):
        return _beyond_lag(form, abscissa)
    if not is_traced(found):
        status, outcome = Status(int(found.status)), ""
        if math.isnan(abscissa):
            outcome = "The search for the rightmost root failed; the abscissa is NaN. "
        elif not kind_of(form).certifies:
            status = Status.SAMPLED
        else:
            outcome = f"The abscissa may be off by {float(found.error):.1e}. "
        warn_uncertified(outcome + status.message)
    return abscissa


def _beyond_lag(form: Any, bound: jax.Array) -> jax.Array:
    found = rightmost(prepared(as_analytic(form))).root.real
    place = f"{float(jax.lax.stop_gradient(bound)):.6g}"
    if not found < bound:
        warn_uncertified(
            f"The abscissa {place} is only an upper bound: it is the singularity of a kernel, and "
            "the search for roots left of it failed."
        )
        return bound
    warn_uncertified(
        f"No root lies right of {place}, where a kernel is singular. Left of that, roots were "
        "sought by sampling and one may have been missed."
    )
    return found


@question
def count_unstable(system: System, *, right_of: Any = 0.0) -> jax.Array:
    """The number of roots with Re s > ``right_of``, with multiplicity. Works under jit and vmap.

    This is the argument principle in the form of Xu, Wang and Cheng's definite integral, with the
    frequency range and the samples taken from bounds. A root on the line is not counted. The result
    is ``INFINITE`` if a neutral chain lies right of the line, or does so after arbitrarily small
    changes of the delays, and ``UNDECIDED`` if a chain lies on it or the computation fails.
    For a periodic system it counts the multipliers with log|mu| / period > ``right_of``.

    >>> int(count_unstable(system("s + 1 + 2 exp(-100 s)")))
    56
    """
    if np.ndim(right_of) or np.iscomplexobj(right_of) or isinstance(right_of, str | None):
        raise TdsError("right_of must be one real number. Use jax.vmap for several lines.")
    if not is_traced(right_of) and not math.isfinite(right_of):
        raise TdsError(f"right_of is {right_of}. Give a finite number.")
    if is_periodic(system := as_system(system)):
        return _floquet().count_unstable(system, right_of)
    count = _count(system, right_of)
    if not is_traced(count) and count.number == UNDECIDED and count.on_line:
        warn_uncertified(f"The count is UNDECIDED. {Status(int(count.status)).message}")
    return as_jax(count.number)


@question
def is_stable(system: System) -> jax.Array:
    """Whether the system is exponentially stable (strongly, if neutral). Works under jit and vmap.

    False if a root or a neutral chain lies on the imaginary axis, and if the count fails.

    >>> bool(is_stable(system("s - 0.5 + exp(-s)")))
    True
    """
    if is_periodic(system := as_system(system)):
        return _floquet().is_stable(system)
    return as_jax(_count(system, 0.0).is_stable)


def _floquet() -> ModuleType:
    """The same three answers for a periodic system. It loads SciPy's sparse matrices."""
    from tdsjax.spectrum.floquet import answers

    return answers


def checked_form(system: System, sigma: Any) -> Form:
    form = prepared(form_of(as_system(system)))
    if not is_traced((form, sigma)):
        kind_of(form).check_region(form, (float(sigma), math.inf, -math.inf, math.inf))
    return form


def _count(system: System, sigma: Any) -> Count:
    count = count_right_of(checked_form(system, sigma), sigma if is_traced(sigma) else float(sigma))
    count = on_host(count)
    if not is_traced(count) and not count.certified:
        if count.number != UNDECIDED:
            warn_uncertified(Status.SAMPLED.message)
        elif not count.on_line:
            cause = Status(int(count.status)).message or Status.STEP_LIMIT.message
            warn_uncertified(f"The count is UNDECIDED. {cause}")
    return count
