"""The command line, run in this process except where the process itself matters."""

import json
import os
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.front import cli
from tdsjax.front.cli import cache
from tdsjax.front.cli.parser import parse_arguments
from tdsjax.front.cli.report import count_value, strict_json
from tdsjax.front.cli.values import grid_from

PLANT = '"s + a + b exp(-s tau)"'
INTEGRATOR = f"{PLANT} --set a=0 --set b=1"  # stable for tau < pi / 2


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "enable_cache", lambda: None)

    def run(line):
        try:
            status = cli.main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def answer(run, line, status=0):
    found, out, err = run(f"{line} --json")
    assert (found, err) == (status, "")
    return json.loads(out, parse_constant=pytest.fail)


@pytest.mark.parametrize("option", ["--store", "--save", "--plot"])
def test_a_url_is_refused(run, option, tmp_path):
    status, _, err = run(f"chart {INTEGRATOR} --vary tau=0:1:3 {option} memory://bucket/x.npz")
    assert status == 2 and "is a URL" in err and not list(tmp_path.iterdir())


def test_chart_writes_every_file(run):
    axes = "--vary b=0.5:3:40 --vary τ=0.5:3:30"
    data = answer(run, f"chart {PLANT} --set a=1 {axes} --plot c.png --plot c.svg --save c.npz")
    b, tau = np.linspace(0.5, 3, 40)[:, None], np.linspace(0.5, 3, 30)
    exact = lambertw(-b * tau * np.exp(tau)).real / tau - 1
    np.testing.assert_allclose(tds.load("c.npz").abscissa, exact, atol=1e-9)
    assert (data["stable_nodes"], data["certified"]) == ((exact < 0).sum(), True)
    assert data["parameters"] == {"a": 1} and list(data["axes"]) == ["b", "tau"]
    assert plt.imread("c.png").shape[:2] == (720, 960) and "<svg" in Path("c.svg").read_text()


def test_a_descriptor_model_is_checked_and_has_a_response(run):
    """x' = y + u and y = -x(t - tau), with the first equation added to the second."""
    Path("m.toml").write_text(
        "E = [[1, 0], [1, 0]]\nmatrices = [[[0, 1], [0, 0]], [[0, 0], [-1, 0]]]\n"
        'delays = [0, "tau"]\nB = [1, 1]\nC = [1, 0]'
    )
    data = answer(run, "check m.toml --set tau=1")
    assert data["certified"] and data["spectral_abscissa"] == pytest.approx(lambertw(-1).real)
    status, out, _ = run("bode m.toml --set tau=1 --omega 1:2:2")
    assert status == 0 and f"{-20 * np.log10(abs(1j + np.exp(-1j))):.6f}"[:-1] in out


def test_an_example_brings_the_axes_that_are_not_set(run, monkeypatch):
    def chart(plant, grid, **options):
        assert plant.params["tau2"] == 1 and options["quantity"] == "count"
        stable = grid["tau1"] < 1
        return tds.Chart(grid, stable, stable, unstable=2 * ~stable)

    monkeypatch.setattr(tds, "chart", chart)
    data = answer(run, "chart two_delays --set tau2=1 --quantity count")
    assert data["axes"] == {"tau1": {"low": 0, "high": 2.5, "nodes": 1000}}
    assert (data["certified_nodes"], data["certified"]) == (400, False)


def test_check_answers_with_its_exit_status(run):
    data = answer(run, f"check {INTEGRATOR} --set tau=1")
    assert data["spectral_abscissa"] == pytest.approx(lambertw(-1).real, abs=1e-12)
    assert (data["stable"], data["unstable_roots"], data["certified"]) == (True, 0, True)
    assert answer(run, f"check {INTEGRATOR} --set tau=2", status=1)["unstable_roots"] == 2
    status, out, _ = run(f"check {INTEGRATOR} --set tau=pi/2")
    assert status == 1 and "on the imaginary axis" in out


def test_a_model_file_is_read_and_never_overwritten(run):
    np.savez("my plant.npz", A0=[[0.0]], A1=[[-1.0]], tau=2.0)
    assert answer(run, "check 'my plant.npz' --set tau=1")["stable"]
    status, _, err = run("chart 'my plant.npz' --vary tau=0:1 --save './my plant.npz'")
    assert status == 2 and "is the model" in err


def test_roots_take_negative_bounds(run):
    data = answer(run, f"roots {INTEGRATOR} --set tau=1 --region -5 1 -1e-3 10 --plot r.png")
    found = [complex(root["re"], root["im"]) for root in data["roots"]]
    np.testing.assert_allclose(found, lambertw(-1, [0, 1]), atol=1e-10)
    assert run(f"roots {INTEGRATOR} --set tau=1 --right-of 0")[1] == "0 distinct roots, certified\n"


def test_intervals_and_margin(run):
    data = answer(run, f"intervals {INTEGRATOR} --vary tau=0:pi")
    assert data["stable"] == [[0, pytest.approx(np.pi / 2)]]
    assert [count["unstable_roots"] for count in data["counts"]] == [0, 2]
    assert answer(run, f"margin {INTEGRATOR}")["margin"] == pytest.approx(np.pi / 2)
    assert answer(run, f"margin {PLANT} --set a=2 --set b=1")["margin"] == "Infinity"
    assert "2 (not stable at the start)" in run(f"margin {INTEGRATOR} --vary tau=2")[1]


def test_optimize(run):
    data = answer(run, f"optimize {PLANT} --set a=0 --set tau=1 --vary b=0:5")
    assert data["best"]["b"] == pytest.approx(np.exp(-1), abs=1e-4) and data["value"] < -0.99


def test_a_doubt_is_one_line_on_stderr_and_a_flag(run, monkeypatch):
    def delay_margin(*arguments, **options):
        for _ in range(2):
            tds.numerics.errors.warn_uncertified("only sampled")
        return np.nan

    monkeypatch.setattr(tds, "delay_margin", delay_margin)
    status, out, err = run(f"margin {INTEGRATOR} --json")
    assert (status, err) == (1, "tdsjax: warning: only sampled\n")
    assert (json.loads(out)["margin"], json.loads(out)["certified"]) == (None, False)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "examples:"),
        ("check s + 1", "in quotes"),
        ("check -s+1/2s", "ambiguous"),
        ("check five_delay", "five_delays"),
        ("check absent.toml", "cannot be read"),
        (f"check {INTEGRATOR}", "as in --set tau="),
        (f"check {INTEGRATOR} --set tau=-1", "negative delay"),
        (f"check {INTEGRATOR} --set tua=1", "Did you mean tau?"),
        (f"check {INTEGRATOR} --set tau=0,5", "'0,5' is not a number"),
        (f"check {INTEGRATOR} --set tau=s", "not a number"),
        (f"check {INTEGRATOR} --set tau", "NAME=VALUE"),
        (f"check {INTEGRATOR} --set b=2", "b twice"),
        (f"chart {INTEGRATOR}", "add --vary"),
        (f"chart {INTEGRATOR} --vary tau=0:1:0.1", "not a step"),
        (f"chart {INTEGRATOR} --vary tau=0:inf", "finite"),
        (f"chart {INTEGRATOR} --vary tau=0:1:9:log", "positive"),
        (f"chart {PLANT} --vary a=0:1:1e5 --vary b=0:1:1e5 --vary tau=0:1:1e5", "--store"),
        # These are found before the missing --vary, and so before any work.
        (f"chart {INTEGRATOR} --plot absent/c.png", "no folder"),
        (f"chart {INTEGRATOR} --save c.xls", ".npz, .csv, .mat"),
        (f"roots {INTEGRATOR} -n 3 --right-of 0", "not allowed with"),
        (f"intervals {PLANT} --vary a=0:1 --vary b=0:1", "one parameter"),
        (f"margin {INTEGRATOR} --vary tau=0:1", "no range"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "") and message in err and not os.listdir()


def test_an_interruption_says_how_to_go_on(run, monkeypatch):
    def chart(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(tds, "chart", chart)
    status, out, err = run("chart two_delays --store s.zarr")
    assert (status, out) == (130, "") and "resumes" in err


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_the_examples_in_the_help_parse(run, command):
    status, out, _ = run(f"{command} --help")
    lines = [shlex.split(line)[1:] for line in out.splitlines() if line.startswith("  tdsjax ")]
    assert status == 0 and {parse_arguments(words).command for words in lines} == {command}


@given(
    st.floats(1e-9, 1e9), st.floats(1e-9, 1e9), st.integers(2, 50), st.sampled_from(["", ":log"])
)
def test_an_axis_has_exactly_its_ends(low, high, nodes, spacing):
    axis = grid_from([f"k={low}:{high}:{nodes}{spacing}"])["k"]
    assert (axis[0], axis[-1], len(axis)) == (low, high, nodes)


def test_a_released_abbreviation_still_names_its_option():
    assert parse_arguments(["optimize", "s + k", "--de", "0.3"]).decay == "0.3"


def test_json_holds_only_what_the_standard_allows():
    values = [np.array([-np.inf, 1j]), count_value(tds.INFINITE), count_value(tds.UNDECIDED)]
    pairs = [{"re": "-Infinity", "im": 0}, {"re": 0, "im": 1}]
    assert json.loads(strict_json(values)) == [pairs, "Infinity", None]


def test_the_cache_heals_and_is_harmless_if_unusable(tmp_path):
    def check(cache_home, stdout=subprocess.PIPE):
        # A command of one small kernel stands in for the real ones, which compile for longer.
        script = (
            "import sys, jax; from tdsjax.front import cli; from tdsjax.front.cli.report import "
            "Report; cli.COMMANDS['doctor'] = lambda _: Report(str(jax.jit(abs)(-2)), {}); "
            "sys.exit(cli.main(['doctor']))"
        )
        env = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        env["XDG_CACHE_HOME"] = str(cache_home)
        done = subprocess.run(
            [sys.executable, "-c", script], env=env, stdout=stdout, stderr=subprocess.PIPE
        )
        assert b"tdsjax" not in done.stderr and b"Error" not in done.stderr
        return done.returncode, done.stdout

    assert check(tmp_path) == (0, b"2\n")
    (entry,) = (tmp_path / "tdsjax").glob(f"*{tds.__version__}*/*-cache")
    entry.write_bytes(entry.read_bytes()[:9])
    assert check(tmp_path) == (0, b"2\n") and entry.stat().st_size > 9

    reader, writer = os.pipe()
    os.close(reader)
    assert check(entry, stdout=writer) == (141, None)
    os.close(writer)


@pytest.mark.parametrize(("mode", "is_used"), [(0o755, True), (0o775, False), (0o757, False)])
def test_a_cache_that_others_could_write_to_is_not_used(mode, is_used, tmp_path, monkeypatch):
    (tmp_path / "tdsjax").mkdir()
    (tmp_path / "tdsjax").chmod(mode)
    settings = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    config = SimpleNamespace(values=settings, update=settings.__setitem__)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache.enable_cache()
    assert bool(cache.cache_folder()) == is_used
    assert (tmp_path / "tdsjax").stat().st_mode & 0o777 == (0o700 if is_used else mode)


def test_the_cache_keeps_the_kernels_that_were_used_last(tmp_path):
    (tmp_path / "old").mkdir()
    for used, name in enumerate(["notes", "old/a-cache", "b-cache", "old/c-cache", "d-cache"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, 0))
    cache.prune(tmp_path, 25)
    assert {x.name for x in tmp_path.rglob("*")} == {"notes", "old", "c-cache", "d-cache"}


@pytest.mark.parametrize(("plugin", "is_stale"), [("0.7.2", True), ("0.10.2", False)])
def test_the_doctor_names_a_plugin_that_an_upgrade_left_behind(plugin, is_stale, monkeypatch):
    doctor = import_module("tdsjax.front.cli.doctor")
    versions = {"jaxlib": "0.10.2", "jax-cuda12-plugin": plugin}
    monkeypatch.setattr(doctor, "version_of", versions.get)
    monkeypatch.setattr(doctor.shutil, "which", lambda _: "nvidia-smi")
    advice = doctor.unused_gpu()
    assert "GPU" in advice and ('"jax[cuda12]==0.10.2"' in advice) == is_stale


def test_bode_prints_or_draws(run):
    line = 'bode "k exp(-s) / s" --set k=0.5'
    data = answer(run, f"{line} --omega 1:100:3")
    np.testing.assert_allclose(data["degrees"], -90 - np.degrees([1, 10, 100]))
    closed = answer(run, f"{line} --omega 1:1:1 --closed")
    assert closed["decibels"] == pytest.approx([-20 * np.log10(abs(1 + 2j * np.exp(1j)))])
    assert "b.png, n.svg" in run(f"{line} --plot b.png --nyquist n.svg")[1]
    assert plt.imread("b.png").std() > 0 and "<svg" in Path("n.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("loop.txt", "k exp(-s) / s\nk = 0.5"),
        ("loop.toml", 'formula = "k exp(-s) / s"\n[parameters]\nk = 0.5'),
    ],
)
def test_loop_margins_of_a_file(run, name, content):
    Path(name).write_text(content)
    data = answer(run, f"loop-margins {name} --up-to 8")
    assert data["gain_range"] == pytest.approx([0, np.pi]) and len(data["phase_crossovers"]) == 2
    assert not answer(run, f"loop-margins {name} --set k=2", status=1)["stable"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("bode 1/s --omega 0:1", "positive ends"),
        ("bode 1/s --omega 3", "--omega LOW:HIGH"),
        ("bode 1/s --plot a.png --nyquist ./a.png", "same file"),
        ("bode two_delays", "no input or output"),
        ("loop-margins model.toml", "no input or output"),
        ("loop-margins 1/s --up-to -1", "--up-to is -1"),
        ("loop-margins k/s", "--set k="),
    ],
)
def test_bad_input_for_a_transfer(run, line, cause):
    Path("model.toml").write_text("matrices = [-1]\ndelays = [1]")
    status, _, err = run(line)
    assert status == 2 and cause in err
