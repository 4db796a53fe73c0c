"""`tds.milling`: regenerative chatter, after Insperger and Stépán (2004)."""

import math
import numbers
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.periodic.reading import periodic
from tdsjax.model.system import System, presented
from tdsjax.numerics.elementary import exp_parts
from tdsjax.numerics.errors import TdsError, is_traced

Modes = Mapping[str, float] | Sequence[Mapping[str, float]]

_MOST_TEETH = 1000
_LEAST_KT = 1e5  # N/m^2, far below that of foam, and far above that of any metal in N/mm^2
_MODE = "Give frequency in Hz, damping as a ratio, and either mass in kg or stiffness in N/m."
_LABELS = {
    "rpm": "spindle speed (rpm)",
    "depth_mm": "depth of cut (mm)",
    "immersion": "radial immersion",
    "kt": "tangential coefficient (N/m²)",
    "kn": "normal coefficient (N/m²)",
    "abscissa": "growth rate (1/s)",
    "hertz": "chatter frequency (Hz)",
}


class _Mode(NamedTuple):
    axis: int  # 0 along the feed, 1 across it
    mass: float
    omega: float
    damping: float


def milling(
    *,
    x: Modes = (),
    y: Modes = (),
    teeth: int,
    kt: Any,
    kn: Any,
    immersion: Any = 1.0,
    direction: str | None = None,
    **params: Any,
) -> System:
    """A milling process with straight, evenly spaced teeth, as a periodic system in seconds.

    Its parameters are ``rpm``, ``depth_mm`` (the axial depth of cut), ``immersion``, ``kt`` and
    ``kn``. Its states are the modes' displacements, and then their velocities divided by their
    natural angular frequencies.

    Args:
        x: The mode along the feed, or a list of modes. Each is a dictionary of ``frequency`` in
            Hz, the ``damping`` ratio, and either the modal ``mass`` in kg or ``stiffness`` in N/m.
        y: Those across the feed. A direction without modes is rigid.
        teeth: The number of teeth.
        kt: The tangential cutting coefficient, in N/m^2.
        kn: The normal (radial) cutting coefficient, in N/m^2.
        immersion: The radial depth of cut over the tool's diameter; 1 is a slot.
        direction: "up" (conventional) or "down" (climb) milling. A slot needs neither.
        **params: Values of ``rpm`` and ``depth_mm``.

    >>> tool = {"mass": 0.03993, "frequency": 922, "damping": 0.011}
    >>> mill = milling(x=tool, teeth=2, kt=6e8, kn=2e8, immersion=0.05, direction="down")
    >>> bool(is_stable(mill.at(rpm=14000, depth_mm=1.0)))
    True
    """
    modes = [*_modes("x", x), *_modes("y", y)]
    if not modes:
        raise TdsError(f"The tool has no mode in x or in y. {_MODE}")
    if not (_is_number(teeth) and teeth == int(teeth) and 1 <= teeth <= _MOST_TEETH):
        raise TdsError(f"teeth is {teeth!r:.40}. Give a whole number from 1 to {_MOST_TEETH}.")
    if not (direction is None or (isinstance(direction, str) and direction in ("up", "down"))):
        raise TdsError(f'direction is {direction!r:.40}. Give "up" or "down".')
    cut = {"immersion": immersion, "kt": kt, "kn": kn}
    _check_cut(direction, cut | params)
    count, period = int(teeth), f"60 / ({int(teeth)} rpm)"
    system = periodic(
        partial(_matrices, modes, count, direction),
        [0, period],
        period=period,
        breaks=lambda immersion: _arc(immersion, direction) * count / (2 * math.pi) % 1,
        **{name: float(v) if _is_number(v) else v for name, v in (cut | params).items()},
    )
    tool = ", ".join(f"{'xy'[mode.axis]} {mode.omega / (2 * math.pi):g} Hz" for mode in modes)
    words = f"{direction or 'slot'} milling, {count} {'tooth' if count == 1 else 'teeth'}, {tool}"
    remake = partial(milling, x=x, y=y, teeth=teeth, direction=direction, **cut, **params)
    return presented(system, description=words, labels=_LABELS, remake=remake)


def _arc(immersion: jax.Array, direction: str | None) -> jax.Array:
    """The angle over which a tooth cuts; NaN where that is not known."""
    if direction is None:
        return jnp.where(immersion == 1, math.pi, jnp.nan)
    return jnp.arccos(1 - 2 * immersion)


def _matrices(
    modes: list[_Mode],
    teeth: int,
    direction: str | None,
    t: jax.Array,
    rpm: jax.Array,
    depth_mm: jax.Array,
    immersion: jax.Array,
    kt: jax.Array,
    kn: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Time starts as a tooth enters, so the one jump inside a period is where a tooth leaves."""
    arc, zero = _arc(immersion, direction), jnp.zeros(())
    directional: Any = [[zero, zero], [zero, zero]]
    for tooth in range(math.ceil(teeth / 2)):  # the others are more than half a turn ahead
        turned = (t * (rpm * teeth / 60) % 1 + tooth) * (2 * math.pi / teeth)
        cos, sin = exp_parts(zero, turned if direction == "up" else turned + math.pi - arc)
        width = jnp.where(turned < arc, depth_mm / 1000, 0.0)
        for row, force in zip(directional, (kt * cos + kn * sin, kn * cos - kt * sin), strict=True):
            row[0], row[1] = row[0] + width * force * sin, row[1] + width * force * cos
    rows = [[directional[a.axis][b.axis] / (a.mass * a.omega) for b in modes] for a in modes]
    delayed = jnp.pad(jnp.array(rows), ((len(modes), 0), (0, len(modes))))
    omega, damping = (np.diag(values) for values in list(zip(*modes, strict=True))[2:])
    return np.block([[0 * omega, omega], [-omega, -2 * damping * omega]]) - delayed, delayed


def _modes(name: str, given: Any) -> list[_Mode]:
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    modes = []
    for number, mode in enumerate(listed, 1):
        which = f"Mode {number} in {name}" if len(listed) > 1 else f"The mode in {name}"
        if not isinstance(mode, Mapping):
            raise TdsError(f"{which} is {mode!r:.40}, and not a table of values. {_MODE}")
        if set(mode) - {"frequency", "damping"} not in ({"mass"}, {"stiffness"}) or len(mode) != 3:
            raise TdsError(f"{which} has {', '.join(map(str, mode)) or 'no values'}. {_MODE}")
        for key, value in mode.items():
            if not _is_number(value) or not (0 <= value < 1 if key == "damping" else value > 0):
                wanted = "a ratio, as 0.02 for 2%" if key == "damping" else "a positive number"
                raise TdsError(f"{which} has the {key} {value!r:.40}. Give {wanted}.")
        omega = 2 * math.pi * float(mode["frequency"])
        mass = float(mode["mass"]) if "mass" in mode else float(mode["stiffness"]) / omega / omega
        modes.append(_Mode("xy".index(name), mass, omega, float(mode["damping"])))
    return modes


def _is_number(value: Any) -> bool:
    value = value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value
    is_real = isinstance(value, numbers.Real) and type(value) is not bool
    return is_real and abs(value) < 1e300


def _check_cut(direction: str | None, values: dict[str, Any]) -> None:
    known = {name: value for name, value in values.items() if not is_traced(value)}
    for name, value in known.items():
        if name not in ("rpm", "depth_mm", "immersion", "kt", "kn"):
            raise TdsError(
                f"Milling has no setting {name}. It takes x, y, teeth, kt, kn, immersion, "
                "direction, rpm and depth_mm; mass, frequency and damping go inside x and y."
            )
        if not _is_number(value):
            raise TdsError(f"{name} is {value!r:.40}. Give one finite number.")
    if not 0 < (immersion := known.get("immersion", 1)) <= 1:
        raise TdsError(
            f"immersion is {immersion:g}. Give the radial depth of cut over the diameter, above 0 "
            "and at most 1."
        )
    if direction is None and known.get("immersion") != 1:
        raise TdsError('A partial immersion needs a direction. Give "up" or "down".')
    if (kt := known.get("kt", _LEAST_KT)) < _LEAST_KT:
        raise TdsError(f"kt is {kt:g}. Give kt and kn in N/m^2: 600 N/mm^2 is 6e8.")
    if (depth := known.get("depth_mm", 0)) < 0:
        raise TdsError(f"depth_mm is {depth:g}. Give a depth that is not negative.")
    if (rpm := known.get("rpm", 1)) <= 0:
        raise TdsError(f"rpm is {rpm:g}. Give a positive speed.")
