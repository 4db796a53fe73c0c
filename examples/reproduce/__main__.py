"""Reproduce the tables and figures of the five papers behind tdsjax.

python examples/reproduce                 # everything, into ./reproduction
python examples/reproduce --quick petryk  # one paper, its first examples, coarse grids
"""

import argparse
from pathlib import Path

import matplotlib
import pekar
import petryk
import samukham
import turkulov
import xu
from report import Report

PAPERS = {paper.__name__: paper for paper in (samukham, xu, turkulov, pekar, petryk)}


def main():
    parser = argparse.ArgumentParser(
        prog="python examples/reproduce",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="fewer examples, on coarse grids")
    parser.add_argument("--out", type=Path, default="reproduction", help="the folder to write to")
    options = parser.parse_args()
    if unknown := [name for name in options.papers if name not in PAPERS]:
        parser.error(f"no paper is called {unknown[0]!r}: choose from {', '.join(PAPERS)}")

    matplotlib.use("Agg")
    report = Report(options.out)
    for name in options.papers or PAPERS:
        report.write(f"# {PAPERS[name].__doc__}")
        PAPERS[name].reproduce(report, options.quick)
    print(f"The tables and figures are in {report.path}")


if __name__ == "__main__":
    main()
