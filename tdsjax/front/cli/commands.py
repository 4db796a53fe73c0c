"""Each command, from its options to its report."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import tdsjax as tds
from tdsjax import examples
from tdsjax.front.cli.doctor import doctor
from tdsjax.front.cli.frequency import bode, loop_margins, step
from tdsjax.front.cli.report import Report, about, assurance, count_value, shown, table
from tdsjax.front.cli.values import (
    by_name,
    grid_from,
    ranges_from,
    real,
    system_from,
    transfer_from,
)
from tdsjax.model.text import canonical_name
from tdsjax.numerics.errors import TdsError, UncertifiedWarning

_DEFAULT_ROOTS = 10
_MOTIONS = {1: "to the right", -1: "to the left", 0: "touches"}


def _chart(options: Namespace) -> Report:
    plant: Any
    if options.quantity != "hinf_norm":
        plant = system_from(options.system, options.set, options.deflate)
    elif options.deflate:
        raise TdsError("--deflate does not apply to --quantity hinf_norm: leave it out")
    else:
        plant = transfer_from(options.system, options.set)
    chart = tds.chart(
        plant,
        grid_from(_varied(options, "NAME=LOW:HIGH:NODES")),
        quantity=options.quantity,
        method=options.method,
        repair=not options.no_repair,
        links=options.links,
        order=options.order,
        store=options.store,
        progress=False if options.quiet else None,
    )
    nodes, stable = math.prod(chart.shape), int(chart.stable.sum())
    certified = int(chart.certified.sum())
    axes = {
        name: {"low": axis.min(), "high": axis.max(), "nodes": len(axis)}
        for name, axis in chart.axes.items()
    }
    files = [*filter(None, [options.store]), *options.save, *options.plot]
    rows = [
        ("system", chart.description),
        *((name, "{low:g} to {high:g}, {nodes} nodes".format(**a)) for name, a in axes.items()),
        ("stable", f"{stable:,} of {nodes:,} nodes ({stable / nodes:.1%})"),
        ("certified", "all nodes" if certified == nodes else f"{certified:,} of {nodes:,} nodes"),
        ("written", ", ".join(files) or "nothing: add --plot chart.png or --save chart.npz"),
    ]
    data = {
        "quantity": chart.quantity,
        "method": chart.method,
        "axes": axes,
        "nodes": nodes,
        "stable_nodes": stable,
        "certified_nodes": certified,
        "certified": certified == nodes,
        "files": files,
    }
    if chart.accurate is not None:
        data["accurate_nodes"] = accurate = int(chart.accurate.sum())
        rows[-2] = ("accurate", f"{accurate:,} of {nodes:,} nodes, by an estimate; not certified")
    return Report(table(rows), about(plant, *axes) | data, chart)


def _roots(options: Namespace) -> Report:
    plant = system_from(options.system, options.set, options.deflate)
    if options.region:
        left, right, bottom, top = (real(side, "--region") for side in options.region)
        found = tds.roots(plant, region=(left, right, bottom, top))
    elif options.right_of is not None:
        found = tds.roots(plant, right_of=real(options.right_of, "--right-of"))
    else:
        found = tds.roots(plant, n=_DEFAULT_ROOTS if options.n is None else options.n)
    keys = ("re", "im", "multiplicity")
    columns = (found.values.real, found.values.imag, found.multiplicities)
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    verdict = f"{len(rows)} distinct root{'s' * (len(rows) != 1)}, {assurance(found.certified)}"
    data = {
        "roots": [dict(zip(keys, row, strict=True)) for row in rows],
        "region": found.region,
        "certified": found.certified,
    }
    text = f"{table([keys, *rows])}\n{verdict}" if rows else verdict
    return Report(text, about(plant) | data, found)


def _check(options: Namespace) -> Report:
    plant = system_from(options.system, options.set, options.deflate)
    answers, certified = _certifying(
        lambda: {
            "stable": bool(tds.is_stable(plant)),
            "unstable_roots": count_value(tds.count_unstable(plant)),
            "spectral_abscissa": float(tds.spectral_abscissa(plant)),
        }
    )
    answers["certified"] = certified
    text = table((key.replace("_", " "), value) for key, value in answers.items())
    if not answers["stable"] and answers["unstable_roots"] == 0:
        text += "\nA root or a neutral chain lies on the imaginary axis, to within rounding."
    return Report(text, about(plant) | answers, status=int(not answers["stable"]))


def _intervals(options: Namespace) -> Report:
    plant = system_from(options.system, options.set, options.deflate)
    (name, bounds), *others = ranges_from(_varied(options, "NAME=LOW:HIGH")).items()
    if others:
        raise TdsError("intervals varies one parameter: hold the others with --set, or use chart")
    found = tds.stability_intervals(plant, name, bounds)
    counts = [(low, high, count_value(count)) for low, high, count in found.counts]
    rows = [(*count, count[:2] in found.stable) for count in counts]
    parts = [table([(f"{name} from", "to", "unstable roots", "stable"), *rows])]
    if found.crossings:
        moves = [(c.value, c.frequency, _MOTIONS[c.direction]) for c in found.crossings]
        parts.append(table([(f"crossing at {name}", "frequency", "direction"), *moves]))
    data = {
        "parameter": name,
        "bounds": found.bounds,
        "stable": found.stable,
        "crossings": [crossing._asdict() for crossing in found.crossings],
        "counts": [dict(zip(("low", "high", "unstable_roots"), c, strict=True)) for c in counts],
        "certified": found.certified,
    }
    text = "\n\n".join([*parts, assurance(found.certified)])
    return Report(text, about(plant, name) | data, found)


def _margin(options: Namespace) -> Report:
    plant = system_from(options.system, options.set, options.deflate)
    unset = [name for name in plant.parameter_names if name not in plant.params]
    varied = options.vary or unset or plant.parameter_names
    if len(varied) != 1:
        raise TdsError("margin varies one parameter: name it with --vary, and --set the others")
    item = varied[0] if "=" in varied[0] else f"{varied[0]}=0"
    ((name, first),) = by_name([item], "--vary", "NAME or NAME=START").items()
    if ":" in first:
        raise TdsError(f"margin takes no range: write --vary {name}, or use tdsjax intervals")
    start = real(first, f"--vary {name}")
    margin, certified = _certifying(lambda: float(tds.delay_margin(plant, name, start=start)))
    meaning = {start: " (not stable at the start)", math.inf: " (stability is never lost)"}
    rows = [
        (f"margin of {name}", shown(margin) + meaning.get(margin, "")),
        ("certified", certified),
    ]
    data = {"parameter": name, "start": start, "margin": margin, "certified": certified}
    return Report(table(rows), about(plant, name) | data, status=int(math.isnan(margin)))


def _optimize(options: Namespace) -> Report:
    plant = system_from(options.system, options.set, options.deflate)
    settings = {name: getattr(options, name) for name in ("starts", "seed")}
    best = tds.optimize(
        plant,
        ranges_from(_varied(options, "NAME=LOW:HIGH")),
        margin=options.margin and canonical_name(options.margin),
        decay=None if options.decay is None else real(options.decay, "--decay"),
        progress=False if options.quiet else None,
        **{name: value for name, value in settings.items() if value is not None},
    )
    goal = "spectral abscissa" if best.margin is None else f"margin of {best.margin}"
    flags = {"feasible": best.feasible, "converged": best.converged, "certified": best.certified}
    # In full, since near a multiple root the abscissa depends on every digit.
    tuned = [(name, repr(np.asarray(value).tolist())) for name, value in best.params.items()]
    text = table([*tuned, (goal, best.value), *flags.items()])
    data = {"best": best.params, "objective": goal, "value": best.value, **flags}
    return Report(text, about(plant, *best.params) | data, best, int(not best.feasible))


def _varied(options: Namespace, form: str) -> list[str]:
    """The items of --vary; for an example, by default, its own ranges that --set leaves free."""
    ranges = examples.ALL[options.system].ranges if options.system in examples.ALL else {}
    held = by_name(options.set, "--set", "NAME=VALUE")
    own = [f"{name}={low!r}:{high!r}" for name, (low, high) in ranges.items() if name not in held]
    if not options.vary and not own:
        raise TdsError(f"{options.command} needs a parameter to vary: add --vary {form}")
    return options.vary or own


def _certifying(compute: Callable[[], Any]) -> tuple[Any, bool]:
    """A result that has no flag of its own, and whether it came without a warning of doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UncertifiedWarning)
        result = compute()
    for warning in {str(each.message): each for each in caught}.values():
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    return result, not any(each.category is UncertifiedWarning for each in caught)


COMMANDS: dict[str, Callable[[Namespace], Report]] = {
    "chart": _chart,
    "roots": _roots,
    "check": _check,
    "intervals": _intervals,
    "margin": _margin,
    "optimize": _optimize,
    "bode": bode,
    "step": step,
    "loop-margins": loop_margins,
    "doctor": lambda options: doctor(),
}
