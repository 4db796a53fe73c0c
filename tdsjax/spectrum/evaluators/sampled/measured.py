"""A form that carries its own survey, so that no kernel has to compile and repeat it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.model.forms import Analytic
from tdsjax.numerics.compiling import quick_jit
from tdsjax.spectrum.evaluators.sampled.extent import Extent, extent_of
from tdsjax.spectrum.evaluators.sampled.graph import graph_of
from tdsjax.spectrum.evaluators.sampled.survey import Survey, survey


class Findings(NamedTuple):
    """What is measured once for each system. None of it has derivatives."""

    survey: Survey
    extent: Extent
    chain: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Measured(Analytic):
    """An analytic form with the findings for its arguments."""

    findings: Any = None


def measured(form: Analytic) -> Measured:
    """The form with its findings."""
    if isinstance(form, Measured):
        return form
    arguments = tuple(jnp.asarray(x, jnp.result_type(x)) for x in form.arguments)
    findings = _findings(Analytic(lax.stop_gradient(arguments), form.function, form.is_real))
    return Measured(arguments, form.function, form.is_real, findings)


@partial(quick_jit, optimise=False)
def _findings(form: Analytic) -> Findings:
    graph = graph_of(form)
    found = survey(graph, form.arguments)
    extent = extent_of(graph, found.setting, form.is_real)
    return Findings(found, extent, extent.chain())
