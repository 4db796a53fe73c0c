"""Stability of time-delay systems on JAX. Importing turns on JAX's 64-bit mode.

The public names are listed in ``__init__.pyi``.
"""

import importlib as _importlib

import jax as _jax
import lazy_loader as _lazy_loader

from tdsjax.moved import keep_old_names as _keep_old_names
from tdsjax.numerics import contexts as _contexts  # noqa: F401
from tdsjax.numerics.lapack import avoid_deadlocks as _avoid_deadlocks
from tdsjax.numerics.results import providers as _providers

_jax.config.update("jax_enable_x64", True)
_avoid_deadlocks()
_keep_old_names()
_providers.append(lambda: _importlib.import_module("tdsjax.front.plots.chart"))
_providers.append(lambda: _importlib.import_module("tdsjax.front.registered"))

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
