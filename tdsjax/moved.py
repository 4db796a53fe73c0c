"""Modules that a pickle of an earlier release may name, and where their contents are now."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "tdsjax.spectrum.chain": "tdsjax.approximations.chain",
    "tdsjax.spectrum.chain_margin": "tdsjax.approximations.chain_margin",
    "tdsjax.spectrum.commensurate": "tdsjax.approximations.commensurate",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that inspect every loaded module must import nothing
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


def keep_old_names() -> None:
    sys.modules.update({name: _Moved(name) for name in _MOVED})
