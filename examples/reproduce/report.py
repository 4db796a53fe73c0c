"""A Markdown report that is printed and saved as it grows."""

import time
import warnings
from contextlib import contextmanager

import matplotlib.pyplot as plt

import tdsjax as tds


class Report:
    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / "report.md"
        self.path.write_text("")

    def write(self, text):
        print(text, end="\n\n", flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text + "\n\n")

    def table(self, title, header, rows):
        lines = (
            "| " + " | ".join(map(str, row)) + " |"
            for row in (header, ["---"] * len(header), *rows)
        )
        self.write(f"## {title}\n\n" + "\n".join(lines))

    @contextmanager
    def figure(self, name, caption, panels=1):
        """Yields a row of axes to draw on."""
        figure, axes = plt.subplots(
            1, panels, figsize=(6 * panels, 4.8), layout="constrained", squeeze=False
        )
        yield axes[0]
        figure.savefig(self.path.with_name(f"{name}.png"), dpi=110)
        plt.close(figure)
        self.write(f"## {caption}\n\n![{name}]({name}.png)")


def raw_chart(system, grid, method):
    """A chart by a method as published. It is expected to leave nodes uncertified."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tds.UncertifiedWarning)
        return tds.chart(system, grid, method=method, repair=False)


def warm(function, *arguments, **options):
    """The result and the seconds of a second call, which compiles nothing."""
    function(*arguments, **options)
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start
