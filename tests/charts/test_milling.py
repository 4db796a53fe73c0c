import json
import pickle
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tdsjax as tds
from tdsjax.front import cli

ROOT = Path(__file__).parents[2]
BASELINES = runpy.run_path(str(ROOT / "benchmarks" / "lobes_baselines.py"))
TOOL = {"mass": 0.03993, "frequency": 922, "damping": 0.011}
CUT = {"teeth": 2, "kt": 6e8, "kn": 2e8, "immersion": 0.05, "direction": "down"}
GRID = {"rpm": np.linspace(5000, 25000, 41), "depth_mm": np.linspace(0, 10, 21)}
FILE = """
[milling]
teeth = 2
kt = 6e8
kn = 2e8
immersion = 0.05
direction = "down"
x = { mass = 0.03993, frequency = 922, damping = 0.011 }
"""


def process(x=(), y=(), **cut):
    modes = [(i, m["mass"], m["frequency"], m["damping"]) for i in (0, 1) for m in (x, y)[i]]
    return BASELINES["Process"](modes, **cut)


def check_against_collocation(model, axes, nodes):
    found, peer = tds.chart(tds.milling(**model), axes), BASELINES["collocation"]
    peer = peer(process(**model), 30, 2.0)
    assert found.accurate.all()
    for node in zip(
        *np.random.default_rng(0).integers(found.shape, size=(nodes, 2)).T, strict=True
    ):
        expected = peer(axes["rpm"][node[0]], axes["depth_mm"][node[1]] / 1000)
        multiplier = found.modulus[node] * np.exp(1j * found.angle[node])
        assert abs(multiplier / expected - 1) < 1e-9
    return found


@pytest.mark.parametrize("immersion", [pytest.param(1.0, marks=pytest.mark.slow), 0.05])
@pytest.mark.parametrize("y", [[], pytest.param([TOOL], marks=pytest.mark.slow)], ids=["x", "xy"])
def test_the_benchmarks_of_insperger_and_stepan(y, immersion):
    model = CUT | {"x": [TOOL], "y": y, "immersion": immersion}
    found = check_against_collocation(model, GRID, 20)
    # Without a cut the tool rings freely.
    np.testing.assert_allclose(found.abscissa[:, 0], -0.011 * 2 * np.pi * 922, atol=1e-8, rtol=0)
    np.testing.assert_allclose(found.hertz[:, 0], 922 * np.sqrt(1 - 0.011**2), rtol=1e-9)
    slow = BASELINES["semi_discretisation"](process(**model), 160)
    assert abs(slow(GRID["rpm"][30], 0.002)) == pytest.approx(found.modulus[30, 4], rel=2e-3)


@pytest.mark.slow
def test_a_slot_with_four_teeth_has_the_lobes_of_turning():
    """Its coefficient is the constant kn, so the least depth is 2 k zeta (1 + zeta) / kn."""
    zeta, stiffness, ratio = 0.03, 2e7, np.sqrt(1.06)
    tool = {"stiffness": stiffness, "frequency": 500, "damping": zeta}
    phase = 2 * np.pi - 2 * np.arctan((ratio**2 - 1) / (2 * zeta * ratio))
    rpm = 60 / 4 * 2 * np.pi * 500 * ratio / (phase + 2 * np.pi * np.array([40, 9, 2, 0]))
    axes = {"rpm": rpm, "depth_mm": np.linspace(0, 9, 8)}
    found = tds.chart(tds.milling(y=tool, teeth=4, kt=9e8, kn=3e8), axes).boundary()
    np.testing.assert_allclose(found.points[:, 1], 2e3 * stiffness * zeta * 1.03 / 3e8, rtol=1e-8)
    np.testing.assert_allclose(found.frequencies, np.full(4, 2 * np.pi * 500 * ratio), rtol=1e-8)


@pytest.mark.slow
def test_up_milling_with_several_modes_and_teeth_in_the_cut():
    spindle = {"mass": 2.1, "frequency": 410, "damping": 0.04}
    model = {"x": [spindle, TOOL | {"mass": 0.3}], "y": [spindle | {"frequency": 455}]}
    model |= {"teeth": 5, "kt": 8e8, "kn": 2.4e8, "immersion": 0.7, "direction": "up"}
    axes = {"rpm": np.linspace(2000, 12000, 12), "depth_mm": np.linspace(0, 3, 9)}
    found = check_against_collocation(model, axes, 8)
    for i, j in ((1, 2), (4, 8), (7, 3), (10, 6)):
        mill = found.system.at(rpm=axes["rpm"][i], depth_mm=axes["depth_mm"][j])
        assert found.frequency[i, j] == pytest.approx(
            abs(tds.multipliers(mill, 1).exponents[0].imag)
        )


def test_one_command_draws_a_file_with_units(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cli, "enable_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    Path("mill.toml").write_text(FILE)
    ranges = "--vary rpm=5000:25000:41 --vary depth_mm=0:10:21"
    assert not cli.main(f"chart mill.toml {ranges} --plot a.png --save a.npz --json".split())
    printed = capsys.readouterr()
    assert json.loads(printed.out)["accurate_nodes"] == 41 * 21 and not printed.err
    found = tds.load("a.npz")
    np.testing.assert_array_equal(
        found.abscissa, tds.chart(tds.milling(x=TOOL, **CUT), GRID).abscissa
    )
    top, ax, _ = found.plot().figure.axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("spindle speed (rpm)", "depth of cut (mm)")
    assert "(Hz)" in top.get_ylabel()
    # Period doubling vibrates at an odd multiple of half the tooth-passing frequency.
    assert found.kind[26, 5] == "flip" and found.hertz[26, 5] == pytest.approx(1.5 * 18000 / 30)
    plt.close("all")


def test_the_example_file_and_pickles():
    mill = tds.read_system(ROOT / "examples" / "milling.toml", rpm=9000)
    again = pickle.loads(pickle.dumps(mill))
    assert again.description == "down milling, 2 teeth, x 922 Hz, y 922 Hz"
    assert again.params == {"rpm": 9000, "immersion": 0.05, "kt": 6e8, "kn": 2e8}


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("teeth = 2", "teeth = 2.5", "teeth is 2.5"),
        ("teeth = 2", "", "lacks teeth"),
        ("teeth = 2", "teeth = 2\nhelix = 30", "no setting helix"),
        ("6e8", "600", "N/m\\^2"),
        ("6e8", '"6e8"', "kt is '6e8'"),
        ("0.05", "5", "immersion is 5"),
        ('"down"', '"sideways"', "direction is"),
        ('direction = "down"', "", "needs a direction"),
        ("0.011", "1.1", "damping 1.1"),
        ("mass = 0.03993", "mass = 0.04, stiffness = 1e6", "either mass"),
        ("922", "-922", "frequency -922"),
        ("x = {", "# {", "no mode"),
    ],
)
def test_a_bad_model_is_refused_by_name(old, new, cause, tmp_path):
    (tmp_path / "mill.toml").write_text(FILE.replace(old, new))
    with pytest.raises(tds.TdsError, match=cause):
        tds.read_system(tmp_path / "mill.toml")
