"""The command that reproduces the papers, in its quick mode."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "examples" / "reproduce"


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["reproduce", *arguments])
    runpy.run_path(str(FOLDER), run_name="__main__")


@pytest.mark.parametrize(
    ("paper", "figures", "lines"),
    [
        ("samukham", ["samukham-4.png"], ["| set1 | 653 | 108 |"]),
        ("xu", ["xu-3.png"], ["| -4.563+95.768j | -4.5633009+95.7657534j |"]),
        ("turkulov", ["turkulov-2.png"], ["| (0.2, 3.1) | 2 | 2 |", "| (0.71, 3.22) | 4 | 4 |"]),
        ("pekar", [], ["| essential abscissa | -0.107 | -0.107"]),
        ("petryk", [], ["| 70 | 2.4332 | 2.433300 | 2.4183 | 2.418310 |"]),
    ],
)
@pytest.mark.slow
def test_quick_mode(paper, figures, lines, tmp_path, monkeypatch):
    run(monkeypatch, paper, "--quick", "--out", str(tmp_path))
    report = (tmp_path / "report.md").read_text("utf-8")
    assert all(line in report for line in lines), report
    assert sorted(file.name for file in tmp_path.glob("*.png")) == figures


def test_an_unknown_paper_is_named(monkeypatch, capsys):
    with pytest.raises(SystemExit):
        run(monkeypatch, "euler")
    assert "petryk" in capsys.readouterr().err
