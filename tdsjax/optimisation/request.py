"""The arguments of `optimize`, checked and made into a `Problem`."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tdsjax.margins.checks import real_array, real_number
from tdsjax.model.diagrams.transfer import Transfer, as_transfer, inputs_of
from tdsjax.model.parameters import check_known, is_integer
from tdsjax.model.periodic.form import periodic_form
from tdsjax.model.system import System, form_of, is_periodic, known_names, varied_names
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.optimisation.objective import Problem
from tdsjax.optimisation.space import Space, space_of
from tdsjax.spectrum.evaluators.registry import kind_of


def each_plant(system: System, plants: dict[str, np.ndarray]) -> list[System]:
    rows = zip(*plants.values(), strict=True)
    return [system.at(**dict(zip(plants, row, strict=True))) for row in rows] or [system]


def check_settings(starts: Any, steps: Any, seed: Any, optimizer: Any) -> None:
    for name, value, least in (("starts", starts, 1), ("steps", steps, 1), ("seed", seed, 0)):
        if not is_integer(value) or value < least:
            raise TdsError(f"{name} is {value!r}. Give an integer of at least {least}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TdsError(f"optimizer is {optimizer!r:.60}. Give one such as optax.adam(0.01).")


def problem_of(
    system: System, over: Any, margin: Any, margin_from: Any, decay: Any, uncertain: Any
) -> Problem:
    if is_traced((system, over, margin_from, decay, uncertain)):
        raise TdsError(
            "optimize needs plain numbers, so call it outside jit, vmap and grad. "
            "spectral_abscissa and delay_margin work inside them."
        )
    space = space_of(system, over)
    plants = _plants(system, space, {} if uncertain is None else uncertain)
    system = system.at(**space.named(space.origin), **{n: x[0] for n, x in plants.items()})
    margin_from = float(real_number(margin_from, "margin_from"))
    if decay is not None and not (isinstance(decay, numbers.Real) and 0 <= float(decay) < math.inf):
        raise TdsError(f"decay is {decay!r}. Give the rate as a positive number.")
    if margin is not None:
        (margin,) = varied_names(system, [margin])
        if margin in dict(space.shapes):
            raise TdsError(f"{margin} is both tuned and the margin. Take it out of over.")
        system = system.at(**{margin: float(system.params.get(margin, margin_from))})
    decay = float(decay) if decay else None
    if is_periodic(system):
        for plant in each_plant(system, plants):
            periodic_form(plant)  # refuses bad values
        return Problem(system, space, plants, decay, margin_from, margin, False)
    for plant in each_plant(system, plants):
        form = form_of(plant)  # refuses bad values before anything is compiled
    kind = kind_of(form)
    is_small = kind.certifies and kind.lane_cost(form) == 1 and not form.neutral and not plants
    return Problem(system, space, plants, decay, margin_from, margin, is_small)


def _plants(system: System, space: Space, uncertain: Any) -> dict[str, np.ndarray]:
    if not isinstance(uncertain, Mapping):
        raise TdsError('uncertain must be a dict of values, as in uncertain={"a": [0.9, 1.1]}.')
    names = known_names(uncertain, system.parameter_names)
    uncertain = dict(zip(names, uncertain.values(), strict=True))
    check_known(uncertain, system.parameter_names)
    plants = {n: np.asarray(real_array(x, f"The values of {n}")) for n, x in uncertain.items()}
    for name, values in plants.items():
        if name in dict(space.shapes):
            raise TdsError(f"{name} is both tuned and uncertain. Name it in only one of the two.")
        shape = np.shape(system.params[name]) if name in system.params else values.shape[1:]
        if not values.ndim or not len(values) or values.shape[1:] != shape:
            raise TdsError(
                f"The values of {name} have the shape {values.shape}. Give a list with one value "
                f"of shape {shape} for each plant."
            )
    if len({len(values) for values in plants.values()}) > 1:
        counts = ", ".join(f"{len(values)} of {name}" for name, values in plants.items())
        raise TdsError(f"uncertain has {counts}. Give each parameter one value for each plant.")
    return plants


def with_norms(problem: Problem, given: Any, norm: Any, max_norm: Any) -> Problem:
    """``given`` is the system as the user passed it, which may be a transfer."""

    def block_of(candidate: Any) -> Transfer:
        block, values = as_transfer(candidate), problem.system.params
        if is_traced(block):
            raise TdsError("optimize needs plain numbers, so call it outside jit, vmap and grad.")
        if not set(block.parameter_names) & set(dict(problem.space.shapes)):
            raise TdsError(
                f"The block {block.description} has none of the tuned parameters, so its norm "
                "cannot change. Build it from the same controller as the system."
            )
        lacking = set(block.parameter_names) - set(block.params)
        block = block.at(**{name: values[name] for name in lacking if name in values})
        inputs_of(block := problem.beside(block, problem.system))  # refuses missing values
        form_of(block.system)
        return block

    if isinstance(norm, numbers.Number) and not isinstance(norm, bool):
        raise TdsError(f"norm is {norm!r}. Give True or a transfer; a bound goes in max_norm.")
    goal = None if norm is None or norm is False else block_of(given if norm is True else norm)
    if goal and problem.margin:
        raise TdsError(
            "norm and margin are two goals. To bound a norm while the margin is maximised, write "
            "max_norm={block: bound}."
        )
    bounds = max_norm.items() if isinstance(max_norm, Mapping) else [(given, max_norm)]
    max_norms = []
    for block, most in () if max_norm is None else bounds:
        if not (isinstance(most, numbers.Real) and 0 < float(most) < math.inf):
            raise TdsError(
                f"max_norm has the bound {most!r:.60}. Give a positive number, or a dict from "
                "transfers to such numbers."
            )
        max_norms.append((block_of(block), float(most)))
    return replace(problem, norm=goal, max_norms=tuple(max_norms))
