"""Commands that find their kernels on disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.model.system import form_of
from tdsjax.numerics import compiling
from tdsjax.numerics.stored_kernels import entry_name, lowered
from tdsjax.spectrum.count import count_right_of


def test_an_entry_is_named_only_for_what_text_can_tell_apart():
    def name(text, function=count_right_of):
        leaves, tree = jax.tree.flatten(form_of(tds.system(text)))
        return entry_name(function, (tree, *((x.shape, x.dtype) for x in leaves)))

    assert name("s + 1 + exp(-s)") == name("s + 2 + 3 exp(-4 s)") is not None
    assert name("s + 1 + exp(-s)") not in (name("s^2 + exp(-s)"), name("s + 1 + 0.5 s exp(-s)"))
    assert name("s + 1 + exp(-sqrt(s))") is None
    assert name("s + 1 + exp(-s)", lambda form: form) is None


def test_an_entry_is_read_without_tracing_and_a_damaged_one_is_replaced(tmp_path):
    traces, entry, leaves = [], tmp_path / "entry", [np.arange(3.0), 2.0]

    def scaled(x, factor):
        traces.append(x)
        return {"product": x * factor}

    def product():
        return lowered(entry, scaled, leaves)(np.ones(3), 5.0)["product"].tolist()

    assert (product(), product(), len(traces)) == ([5] * 3, [5] * 3, 1)
    for damage in (lambda x: x[:-9], lambda x: x[:99] + b"?" + x[100:], lambda x: b""):
        entry.write_bytes(damage(entry.read_bytes()))
        traces.clear()
        assert (product(), product(), len(traces)) == ([5] * 3, [5] * 3, 1)


def test_a_brief_process_optimises_a_kernel_once_it_has_run_for_long(monkeypatch):
    options, jit = [], jax.jit

    def noting(function, **settings):
        options.append(settings.get("compiler_options", {}).get("xla_backend_optimization_level"))
        return jit(function, **settings)

    kernel = compiling.quick_jit(lambda n, x: x**n, static_argnums=0)
    compiling.quick_options()
    monkeypatch.setattr(compiling, "process", compiling.Process(is_brief=True))
    monkeypatch.setattr(compiling, "_ROUGH_SECONDS", 1e-12)
    monkeypatch.setattr(jax, "jit", noting)
    assert [kernel(3, x) for x in (2.0, 3.0, 4.0)] == [8, 27, 64]
    assert options == [0, None]


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 6])
def test_two_commands_at_once_fill_one_cache_for_a_third(states, tmp_path):
    """The matrix has the roots of the scalar, and others far to their left."""
    env = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(states, states)))[0]

    def start(gain, name):
        A = turn @ np.diag([0, *range(-20, -19 - states, -1)]) @ turn.T
        B = -gain * np.outer(turn[:, 0], turn[:, 0])
        (tmp_path / f"{name}.toml").write_text(
            f'delays = [0, "tau"]\nmatrices = {[A.tolist(), B.tolist()]}\n'
        )
        words = f"chart {name}.toml --vary tau=0.5:3:5000 --save {name}.npz".split()
        command = [sys.executable, "-m", "tdsjax", *words]
        return subprocess.Popen(command, env=env, cwd=tmp_path, stderr=subprocess.PIPE)

    def check(process, gain, name):
        assert (process.communicate(timeout=600)[1], process.returncode) == (b"", 0)
        chart = tds.load(tmp_path / f"{name}.npz")
        tau = chart.axes["tau"]
        np.testing.assert_allclose(chart.abscissa, lambertw(-gain * tau).real / tau, atol=1e-8)

    def stored():
        return {x: x.stat().st_mtime_ns for x in tmp_path.rglob("*-lowered-cache")}

    first, second = start(1.0, "first"), start(1.5, "second")
    check(first, 1.0, "first")
    check(second, 1.5, "second")
    before = stored()
    check(start(1.25, "third"), 1.25, "third")
    assert before and stored() == before
