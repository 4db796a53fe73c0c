"""What this machine offers, and whether it computes answers that are known in closed form."""

import platform
import shutil
from collections import Counter
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tdsjax as tds
from tdsjax.front.cli.cache import cache_folder
from tdsjax.front.cli.report import Report, table
from tdsjax.numerics.progress import progress_bar

_PACKAGES = ("tdsjax", "jax", "jaxlib", "numpy", "scipy", "diffrax", "optax", "matplotlib", "zarr")
_PLANT = "s + a + b exp(-s tau)"
_TOLERANCE = 1e-9
_CUDA_EXTRAS = ("cuda12", "cuda13")


def _exact_abscissa(a: Any, b: Any, tau: Any) -> np.ndarray:
    from scipy.special import lambertw

    return lambertw(-b * tau * np.exp(a * tau)).real / tau - a


def _precision_error() -> float:
    """In single precision the step would vanish, and the error would be 1."""
    step = 2.0**-40
    ones = (jax.device_put(np.float64(1), device) for device in jax.local_devices())
    return max(abs(float(jnp.add(one, step) - one) / step - 1) for one in ones)


def _count_error() -> float:
    # Pairs of roots cross to the right at tau = (2 pi / 3 + 2 pi k) / sqrt(3), k = 0, 1, ...
    pairs = np.ceil((100 * np.sqrt(3) - 2 * np.pi / 3) / (2 * np.pi))
    return abs(int(tds.count_unstable(tds.system(_PLANT, a=1.0, b=2.0, tau=100.0))) - 2 * pairs)


def _abscissa_error() -> float:
    found = tds.spectral_abscissa(tds.system(_PLANT, a=1.0, b=2.0, tau=1.0))
    return abs(float(found) - _exact_abscissa(1.0, 2.0, 1.0))


def _chart_error() -> float:
    b, tau = np.linspace(0.5, 3, 40), np.linspace(0.5, 3, 30)
    chart = tds.chart(tds.system(_PLANT, a=1.0), {"b": b, "tau": tau}, progress=False)
    errors = np.abs(chart.abscissa - _exact_abscissa(1.0, b[:, None], tau))
    return np.where(chart.certified, errors, np.inf).max()


_CHECKS: dict[str, Callable[[], float]] = {
    "double precision": _precision_error,
    "count of unstable roots": _count_error,
    "spectral abscissa": _abscissa_error,
    "certified chart": _chart_error,
}


def doctor() -> Report:
    """The report of ``tdsjax doctor``. Its status is 1 if any check fails."""
    versions = {"python": platform.python_version()} | {
        name: version_of(name) for name in _PACKAGES
    }
    try:
        devices, backend, advice = jax.local_devices(), jax.default_backend(), []
    except (RuntimeError, AssertionError) as error:
        devices, backend = [], None
        advice = [f"JAX cannot start a backend; JAX_PLATFORMS=cpu selects the CPU. {error}"]
    if backend == "cpu" and (cause := unused_gpu()):
        advice.append(cause)
    checks = []
    if devices:
        with progress_bar(len(_CHECKS), "self-check") as advance:
            for name, measure in _CHECKS.items():
                checks.append({"name": name} | _outcome(measure))
                advance(1)
    passed = bool(checks) and all(check["passed"] for check in checks)

    kinds = [device.device_kind for device in devices]
    facts = {
        "machine": platform.platform(),
        "backend": backend,
        "devices": kinds,
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
        "cache": cache_folder(),
    }
    listed = ", ".join(f"{number} x {kind}" for kind, number in Counter(kinds).items())
    parts = [
        table((name, version or "not installed") for name, version in versions.items()),
        table((name, fact or "none") for name, fact in (facts | {"devices": listed}).items()),
        table((c["name"], "ok" if c["passed"] else "FAILED", c["detail"]) for c in checks),
        *advice,
    ]
    data = {"versions": versions, **facts, "checks": checks, "advice": advice, "passed": passed}
    return Report("\n\n".join(filter(None, parts)), data, status=int(not passed))


def unused_gpu() -> str:
    """For a JAX that uses the CPU: why, if the machine has NVIDIA's driver."""
    if not shutil.which("nvidia-smi"):
        return ""
    fact, own = "nvidia-smi is installed, but JAX uses no GPU.", version_of("jaxlib")
    plugins = {x: found for x in _CUDA_EXTRAS if (found := version_of(f"jax-{x}-plugin"))}
    if not plugins:
        return f"{fact} Install tdsjax with its cuda12 or cuda13 extra."
    for extra, version in plugins.items():
        if version != own:
            return (
                f"{fact} Its CUDA plugin is for jaxlib {version}, and this is {own}. "
                f'Run: pip install "jax[{extra}]=={own}"'
            )
    return f"{fact} Check JAX_PLATFORMS, CUDA_VISIBLE_DEVICES and the driver's version."


def version_of(package: str) -> str | None:
    """The version of a package, or None if it is not installed."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _outcome(measure: Callable[[], float]) -> dict[str, Any]:
    try:
        error = measure()
    except Exception as failure:  # a broken installation can raise anything
        return {"passed": False, "detail": f"{type(failure).__name__}: {failure}"}
    return {"passed": bool(error <= _TOLERANCE), "detail": f"error {error:.1e}"}
