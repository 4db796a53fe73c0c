"""The manual is true: its code runs, its transcripts match, and its links lead somewhere."""

import doctest
import importlib
import inspect
import itertools
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tdsjax as tds
from tdsjax.front import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted((ROOT / "tdsjax").rglob("*.py"))
    if ">>> " in file.read_text("utf-8")
]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^(\$ )?(?:\S*/)?tdsjax (.*)\n((?:(?!\$ |tdsjax ).*\n)*)", re.MULTILINE)
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "enable_cache", lambda: None)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def run_commands(block, capsys):
    """A command after a $ must print what follows it. One that is to fail says so in a comment."""
    for prompt, line, transcript in COMMAND.findall(block.replace("\\\n", " ")):
        words = itertools.takewhile(lambda w: w not in "|>", shlex.split(line, comments=True))
        capsys.readouterr()
        try:
            status = cli.main(list(words))
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        stated = re.search(r"# exit status (\d+)", line)
        assert status == (int(stated[1]) if stated else 0), f"tdsjax {line}\n{printed.err}"
        if prompt:
            shown = printed.err + printed.out
            assert doctest.OutputChecker().check_output(transcript, shown, LOOSELY), shown


SLOW_PAGES = {
    "milling.md",
    "neutral-and-matrix.md",
    "models.md",
    "distributed-and-fractional.md",
    "hinf-norm.md",
    "step-responses.md",
    "simulation.md",
}


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x.name in SLOW_PAGES)) for x in PAGES],
)
def test_the_code_of_a_page_runs(page, capsys):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            lines_above = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(lines_above + block[2], str(page), "exec"), namespace)
        elif block[1] in ("sh", "bash", "shell", "console"):
            run_commands(block[2], capsys)


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_in_docstrings_hold(name):
    scope = {public: getattr(tds, public) for public in tds.__all__}
    scope |= {"tds": tds, "np": np, "jax": jax, "jnp": jax.numpy}
    module = importlib.import_module(name)
    outcome = doctest.testmod(module, extraglobs=scope, optionflags=LOOSELY, verbose=False)
    assert outcome.attempted and not outcome.failed


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    return [target.partition("#")[::2] for target in targets if "://" not in target]


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) <= {ROOT / path for path, _ in links(PAGES[0])}


def test_the_reference_has_exactly_the_public_names():
    documented = re.findall(r"^\| `(\w+)", prose(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert sorted(documented) == sorted(set(tds.__all__) - {"__version__"})


def test_the_reference_has_the_real_signatures_and_members():
    rows = re.findall(
        r"^\| `(\w+)(\(.*?\))?` \| (.*)", prose(ROOT / "docs" / "api.md"), re.MULTILINE
    )
    for name, arguments, meaning in rows:
        public = getattr(tds, name)
        if inspect.isfunction(public):
            actual = inspect.signature(public).parameters.values()
            bare = [str(each.replace(annotation=each.empty)).replace("'", '"') for each in actual]
            assert arguments[1:-1].replace("*, ", "") == ", ".join(bare)
        elif inspect.isclass(public):
            members = {*dir(public), *inspect.get_annotations(public)}
            assert set(re.findall(r"`\.(\w+)", meaning)) <= members, name
