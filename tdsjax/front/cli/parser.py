"""The options and the help of the command line."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from tdsjax import examples
from tdsjax.approximations.methods import METHODS
from tdsjax.front.cli.doctor import version_of
from tdsjax.front.cli.files import PICTURES

_EXAMPLES = {
    "chart": [
        '"s^2 + 2 s exp(-s tau1) + exp(-s tau2)" --vary tau1=0:2.5:400 --vary tau2=0:4:400 '
        "--plot chart.png",
        "five_delays --quantity count --save counts.csv",
    ],
    "roots": [
        '"s - 0.5 + exp(-s)" -n 6',
        '"s - 0.5 + exp(-s)" --region -5 1 0 100 --plot roots.png',
    ],
    "check": ['"s + k exp(-s tau)" --set k=1 --set tau=0.5'],
    "intervals": ['"s^2 + 0.1 s + 1 + 0.4 exp(-s tau)" --vary tau=0:25'],
    "margin": ['"s - 0.25 + 0.5 exp(-s tau)" --vary tau'],
    "optimize": [
        '"s + k exp(-s)" --vary k=0:5',
        '"s^2 - 1 + (1.5 + d s) exp(-s tau)" --vary d=1:3 --margin tau',
    ],
    "bode": [
        '"exp(-2 s) / (s^2 + 0.1 s + 1)" --plot bode.png --nyquist nyquist.png',
        '"k exp(-s) / s" --set k=0.5 --closed --omega 0.1:10:21',
    ],
    "loop-margins": ['"(0.4 + 0.2 / s) exp(-3 s) / (2 s + 1)" --plot margins.png'],
    "step": [
        '"(0.4 + 0.2 / s) exp(-3 s) / (2 s + 1)" --closed --plot step.png',
        '"exp(-s) / (s^2 + s + 1)" --band 0.05',
    ],
    "doctor": ["--json"],
}
_STATUSES = """exit status:
  0  done (check, loop-margins: stable)
  1  the answer is no (check, loop-margins: not shown stable; margin: undecided;
     optimize: no stable design found; step: no steady state;
     doctor: a check failed)
  2  bad input"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and "--" not in message:
            message += " (put a formula in quotes, and repeat an option for each of its values)"
        self.exit(2, f"tdsjax: error: {message}\nTry '{self.prog} --help'.\n")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """The options of one command. Exits after printing help, or a mistake in the arguments."""
    parser = _parser()
    if not argv:
        parser.exit(2, parser.format_help())
    # After a space, argparse does not take -1e-3 or -s+1 for an option.
    return parser.parse_args(
        [f" {word}" if re.match(r"-(?!-|[hq]$|n\d*$)", word) else word for word in argv]
    )


def _examples(commands: Sequence[str], each: int | None = None) -> str:
    lines = (f"  tdsjax {name} {rest}" for name in commands for rest in _EXAMPLES[name][:each])
    return "\n".join(["examples:", *lines, "", _STATUSES])


def _parser() -> argparse.ArgumentParser:
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(
        prog="tdsjax",
        description="Stability of time-delay systems, from the characteristic function.",
        epilog=_examples(list(_EXAMPLES), 1),
        **layout,
    )
    parser.add_argument(
        "--version", action="version", version=f"tdsjax {version_of('tdsjax') or 'from source'}"
    )
    parser.set_defaults(save=[], plot=[], nyquist=[], store=None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *, draws: bool = False, of_transfer: bool = False) -> Any:
        """Add a command with the shared options, and return the function that adds its own."""
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_examples([name]),
            **layout,
        )
        sub.register("type", None, str.strip)
        if of_transfer:
            sub.add_argument(
                "system",
                metavar="TRANSFER",
                help="a transfer function as a formula in s (in quotes), or a model file with such "
                "a formula, or with inputs and outputs",
            )
        elif name != "doctor":
            sub.add_argument(
                "system",
                metavar="SYSTEM",
                help="a formula in s (in quotes), a model file (text, .toml, .mat, .npz), or an "
                f"example: {', '.join(examples.ALL)}",
            )
        if name != "doctor":
            _repeated(sub, "--set", "NAME=VALUE", "the value of a parameter; repeat for several")
        if name != "doctor" and not of_transfer:
            _repeated(sub, "--deflate", "ROOT", "remove a root that no parameter moves, such as 0")
        if draws:
            _repeated(sub, "--plot", "FILE", f"draw the result ({', '.join(PICTURES)})")
        if of_transfer and name != "step":
            _repeated(sub, "--nyquist", "FILE", "draw the Nyquist plot")
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    _chart_options(command("chart", "stability over a grid of 1 to 4 parameters", draws=True))
    _roots_options(command("roots", "the rightmost roots, or all in a region", draws=True))
    command("check", "whether a system is stable, with its abscissa and unstable roots")
    sub = command("intervals", "every stable range of one parameter", draws=True)
    _repeated(sub, "--vary", "NAME=LOW:HIGH", "the parameter and its range")
    sub = command("margin", "the value of a parameter at which stability is first lost")
    _repeated(
        sub,
        "--vary",
        "NAME[=START]",
        "the parameter (default: the one without a value), raised from START (default: 0)",
    )
    _optimize_options(
        command("optimize", "the values with the least abscissa or greatest margin", draws=True)
    )
    transfers = {"draws": True, "of_transfer": True}
    add = command("bode", "the frequency response, as a table or a plot", **transfers).add_argument
    add("--omega", metavar="LOW:HIGH[:N]", help="frequencies in rad/s, spaced logarithmically")
    add("--closed", action="store_true", help="close the loop first, by unit negative feedback")
    add = command(
        "loop-margins", "gain, phase and delay margins of a loop", **transfers
    ).add_argument
    add("--channel", type=int, metavar="I", help="of several loops, the one to break (from 0)")
    add("--up-to", default="0", metavar="W", help="list phase crossovers at least up to W rad/s")
    add = command("step", "rise time, overshoot and settling time", **transfers).add_argument
    add("--closed", action="store_true", help="close the loop first, by unit negative feedback")
    add("--until", metavar="T", help="the end time (default: until it has settled)")
    add("--band", default="0.02", metavar="SHARE", help="of the settling time (default: 0.02)")
    command("doctor", "show devices and versions, and check known answers on this machine")
    return parser


def _repeated(parser: Any, option: str, form: str, help: str) -> None:
    parser.add_argument(option, action="append", default=[], metavar=form, help=help)


def _chart_options(parser: argparse.ArgumentParser) -> None:
    _repeated(
        parser,
        "--vary",
        "NAME=LOW:HIGH:NODES",
        "an axis; repeat for up to 4. NODES is optional, and :log at the end spaces them "
        "logarithmically. An example has axes of its own",
    )
    _repeated(parser, "--save", "FILE", "write every node (.npz, .csv, .mat); may be repeated")
    add = parser.add_argument
    add("--store", metavar="FOLDER", help="sweep into a Zarr store; the same command resumes it")
    add(
        "--quantity",
        choices=("abscissa", "count", "hinf_norm"),
        default="abscissa",
        help="the spectral abscissa (default), the number of unstable roots, or a transfer's norm",
    )
    add("--method", choices=("ccr", *METHODS), default="ccr", help="default: ccr")
    add("--no-repair", action="store_true", help="keep the method's own values, right or wrong")
    add("--links", type=int, metavar="M", help="the length of the chain of --method chain")
    add("--order", type=int, metavar="K", help="the order of the method's approximation")
    add("-q", "--quiet", action="store_true", help="show no progress bar")


def _roots_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("-n", "--n", type=int, help="the N rightmost roots (default: 10)")
    add("--right-of", metavar="X", help="every root with Re s >= X")
    add(
        "--region",
        nargs=4,
        metavar=("RE_MIN", "RE_MAX", "IM_MIN", "IM_MAX"),
        help="every root in a rectangle",
    )


def _optimize_options(parser: argparse.ArgumentParser) -> None:
    _repeated(parser, "--vary", "NAME=LOW:HIGH", "a parameter to tune; repeat for several")
    add = parser.add_argument
    add("--margin", metavar="NAME", help="maximise the margin of this delay instead")
    add("--decay", metavar="RATE", help="require an abscissa of at most -RATE")
    add("--d", "--de", dest="decay", help=argparse.SUPPRESS)  # --deflate must not take these
    add("--starts", type=int, metavar="N", help="the number of searches run side by side")
    add("--seed", type=int, metavar="N", help="the seed of the random starts")
    add("-q", "--quiet", action="store_true", help="show no progress bar")
