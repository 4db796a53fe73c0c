"""The files that a command writes."""

import argparse
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from tdsjax.front.output import check_output, replacing
from tdsjax.front.saving import WRITERS
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path

PICTURES = (".png", ".svg", ".pdf", ".jpg")


def check_destinations(options: argparse.Namespace) -> None:
    """Refuse, before any long work, a file that could not be written after it."""
    files = [check_output(path, WRITERS) for path in options.save]
    files += [check_output(path, PICTURES) for path in (*options.plot, *options.nyquist)]
    if {*map(os.path.abspath, options.plot)} & {*map(os.path.abspath, options.nyquist)}:
        raise TdsError("--plot and --nyquist name the same file: choose two names")
    store = local_path(options.store).resolve() if options.store else None
    for file in files:
        if file.exists() and os.path.isfile(options.system) and file.samefile(options.system):
            raise TdsError(f"{file} is the model, which would be lost: choose another name")
        if file.resolve() == store:
            raise TdsError(f"{file} is also named as the store: choose another name")


def write_files(result: Any, options: argparse.Namespace) -> None:
    """Save the result, and then draw it."""
    for path in options.save:
        result.save(path)
    if options.plot:
        _write_picture(result.plot, options.plot)
    if options.nyquist:
        _write_picture(result.nyquist, options.nyquist)


def load_plots() -> ModuleType:
    """pyplot, set to draw without a window."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    return plt


def _write_picture(draw: Callable[[], Any], paths: list[str]) -> None:
    plt = load_plots()
    figure = np.ravel(draw())[0].figure
    for path in paths:
        file = check_output(path, PICTURES)
        with replacing(file) as stream:
            figure.savefig(stream, format=file.suffix[1:].lower(), dpi=150)
    plt.close(figure)
