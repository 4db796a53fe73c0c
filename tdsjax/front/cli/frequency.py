"""The commands that take a transfer function."""

import math
from argparse import Namespace

import numpy as np

import tdsjax as tds
from tdsjax.front.cli.report import Report, about, assurance, table
from tdsjax.front.cli.values import frequencies_from, real, transfer_from

_MOST_ROWS = 20  # of crossovers of one kind, in the text


def bode(options: Namespace) -> Report:
    block = transfer_from(options.system, options.set)
    block = block.feedback() if options.closed else block
    omega = None if options.omega is None else frequencies_from(options.omega)
    response = tds.frequency_response(block, omega)
    omega, phase = response.omega, np.degrees(response.phase)
    with np.errstate(divide="ignore"):
        decibels = 20 * np.log10(response.magnitude)
    if files := [*options.plot, *options.nyquist]:
        span = f"{omega.min():g} to {omega.max():g} rad/s, {len(omega)} in all"
        rows = [("transfer", block.description), ("frequencies", span)]
        text = table([*rows, ("certified", response.certified), ("written", ", ".join(files))])
    else:
        entries = [f"[{i},{j}]" * (block.shape != (1, 1)) for i, j in np.ndindex(block.shape)]
        names = [name + entry for entry in entries for name in ("dB", "degrees")]
        numbers = np.column_stack([omega, np.stack([decibels, phase], -1).reshape(len(omega), -1)])
        text = table([("frequency", *names), *numbers.tolist()])
    data = {"omega": omega, "decibels": decibels, "degrees": phase, "certified": response.certified}
    return Report(text, about(block) | data, response)


def step(options: Namespace) -> Report:
    block = transfer_from(options.system, options.set)
    block = block.feedback() if options.closed else block
    until = None if options.until is None else real(options.until, "--until")
    info = tds.step_info(block, until, SettlingTimeThreshold=real(options.band, "--band"))
    rows = [
        (key, *("none" if math.isnan(x) else f"{x + 0.0:.6g}" for x in np.ravel(value)))
        for key, value in info.items()
    ]
    header = [("", *(f"[{i},{j}]" for i, j in np.ndindex(block.shape)))] * (block.shape != (1, 1))
    status = int(np.isnan(info["SteadyStateValue"]).any())
    return Report(table([*header, *rows]), about(block) | info, info, status)


def loop_margins(options: Namespace) -> Report:
    loop = transfer_from(options.system, options.set)
    found = tds.loop_margins(loop, channel=options.channel, up_to=real(options.up_to, "--up-to"))
    parts = [table([("closed loop", "stable" if found.stable else "not stable"), *found.summary()])]
    for names, crossovers in (
        (("gain crossover", "phase margin", "delay margin"), found.gain_crossovers),
        (("phase crossover", "gain margin"), found.phase_crossovers),
    ):
        if crossovers:
            rest = len(crossovers) - _MOST_ROWS
            more = f"\nand {rest:,} more, which --json lists" * (rest > 0)
            parts.append(table([names, *crossovers[:_MOST_ROWS]]) + more)
    if found.listed_to < math.inf:
        parts.append(f"Phase crossovers above {found.listed_to:.6g} rad/s set no margin.")
    keys = ("stable", "gain_margin", "gain_range", "phase_margin", "delay_margin", "listed_to")
    data = {name: getattr(found, name) for name in keys} | {
        "gain_crossovers": [crossover._asdict() for crossover in found.gain_crossovers],
        "phase_crossovers": [crossover._asdict() for crossover in found.phase_crossovers],
        "certified": found.certified,
    }
    text = "\n\n".join([*parts, assurance(found.certified)])
    return Report(text, about(loop) | data, found, int(not found.stable))
