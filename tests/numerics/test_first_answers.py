"""What a fresh process compiles, and what its first answers are."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import lambertw

PRELUDE = """
import json, jax, tdsjax as tds

compiled = []
def note(event, seconds, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        compiled.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(note)

def asked(call):
    compiled.clear()
    return [jax.tree.map(float, call()), list(compiled)]

plant = tds.system("s + k exp(-s tau)", k=1.0, tau=1.0)
"""


def run(code, **environment):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", PRELUDE + f"print(json.dumps({code}))"],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_first_questions_compile_no_search_and_repeated_ones_do():
    first = run("""[
        asked(lambda: tds.is_stable(plant)),
        asked(lambda: tds.spectral_abscissa(plant)),
        asked(lambda: max(tds.roots(plant, n=10).values.imag)),
        asked(lambda: tds.delay_margin(plant, "tau")),
        asked(lambda: tds.stability_intervals(plant, "tau", (0, 3)).stable[0][1]),
        asked(lambda: jax.grad(lambda k: tds.delay_margin(plant.at(k=k), "tau"))(2.0)),
        asked(lambda: tds.is_stable(plant.at(tau=2.0))),
        asked(lambda: tds.is_stable(plant.at(tau=0.5))),
    ]""")
    values, names = zip(*first, strict=True)
    expected = [1, lambertw(-1).real, lambertw(-1, 4).imag, math.pi / 2, math.pi / 2, -math.pi / 8]
    np.testing.assert_allclose(values, [*expected, 0, 1], rtol=1e-11)
    assert len(names[0]) <= 1  # the identity, which tells whether it is inside jit
    assert not any(names[1:5])
    assert not [name for name in names[5] if "search" in name or "count" in name]
    assert any("count_right_of" in name for name in names[6])
    assert not names[7]


@pytest.mark.slow
def test_long_work_is_compiled_at_once_and_so_is_any_if_asked_to():
    search = 'tds.stability_intervals(plant, "tau", (0, 5000)).crossings'
    ((values, names),) = run(f"[asked(lambda: [x.value for x in {search}])]")
    np.testing.assert_allclose(values, np.arange(math.pi / 2, 5000, 2 * math.pi), rtol=1e-11)
    assert any("_examine_all" in name for name in names)
    ((_, names),) = run("[asked(lambda: tds.is_stable(plant))]", TDSJAX_ALWAYS_COMPILE="1")
    assert any("count_right_of" in name for name in names)


@pytest.mark.slow
def test_first_derivatives_of_any_mode_and_order():
    slopes, curvature, both = run("""[
        asked(lambda: jax.jvp(lambda k: tds.spectral_abscissa(plant.at(k=k)), (1.0,), (2.0,))),
        asked(lambda: jax.grad(jax.grad(lambda k: tds.delay_margin(plant.at(k=k), "tau")))(2.0)),
        asked(lambda: jax.grad(lambda p: tds.spectral_abscissa(plant.at(**p)))(dict(plant.params))),
    ]""")
    root = lambertw(-1)
    by_gain = (root / (1 + root)).real
    np.testing.assert_allclose(slopes[0], [root.real, 2 * by_gain], rtol=1e-10)
    assert curvature[0] == pytest.approx(math.pi / 8, rel=1e-9)
    assert both[0] == pytest.approx({"k": by_gain, "tau": by_gain - root.real}, rel=1e-10)
