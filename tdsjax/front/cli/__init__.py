"""The command line. Results go to stdout; progress, warnings and errors go to stderr."""

import argparse
import atexit
import gc
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import jax

from tdsjax.front.cli.cache import absorb_cache_warning, enable_cache
from tdsjax.front.cli.commands import COMMANDS
from tdsjax.front.cli.files import check_destinations, load_plots, write_files
from tdsjax.front.cli.parser import parse_arguments
from tdsjax.front.cli.report import strict_json
from tdsjax.numerics.batching import is_accelerated, meanwhile
from tdsjax.numerics.compiling import process
from tdsjax.numerics.errors import TdsError, UncertifiedWarning

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141

# The library's remedies name Python calls.
_IN_SHELL_TERMS = {
    r"as in system\.at\((\w+=[^)]*)\)": r"as in --set \1",
    r"\b(method|quantity)='(\w+)'": r"--\1 \2",
    r"\bwith channel=": "with --channel ",
    r"\bSettlingTimeThreshold is": "--band is",
    r"\bup_to is": "--up-to is",
    r"\buse region=": "use --region",
    r"\bstore=(['\"])(\S+?)\1": r"--store \2",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if argv is None:
        _own_the_process()
    options = parse_arguments(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UncertifiedWarning)
            warnings.showwarning = _show_warning
            return _run(options, argv is None)
    except TdsError as error:
        _tell("error", str(error))
        return _BAD_INPUT
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        _tell("error", "out of memory: use a smaller problem, or --store for a chart")
        return _BAD_INPUT
    except KeyboardInterrupt:
        resume = "; the same command resumes the sweep" if options.store else ""
        print(f"\ntdsjax: interrupted{resume}", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout again at exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED


class _OneLine(logging.Handler):
    """JAX logs a whole traceback where its CUDA plugin finds no GPU, and then uses the CPU."""

    def emit(self, record: logging.LogRecord) -> None:
        cause = f" ({record.exc_info[1]})" if record.exc_info else ""
        _tell("warning", record.getMessage() + cause)


def _own_the_process() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("jax").addHandler(_OneLine(logging.WARNING))
    # Searching the imported modules for garbage, now and at exit, would take a tenth of the run.
    gc.freeze()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _run(options: argparse.Namespace, owns_process: bool) -> int:
    check_destinations(options)
    folder, command = enable_cache(), COMMANDS[options.command]
    if owns_process:
        process.folder, process.is_brief = folder, not is_accelerated()
    # Only a chart runs for long enough outside Python to leave room for this.
    with meanwhile(load_plots) if options.plot and options.command == "chart" else nullcontext():
        report = command(options)
    # The files come first, so that a closed pipe loses nothing.
    write_files(report.result, options)
    print(strict_json(report.data) if options.json else report.text, flush=True)
    return report.status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not absorb_cache_warning(str(message)):
        _tell("warning", str(message))


def _tell(kind: str, message: str) -> None:
    for pattern, replacement in _IN_SHELL_TERMS.items():
        message = re.sub(pattern, replacement, message)
    print(f"tdsjax: {kind}: {message}", file=sys.stderr)
