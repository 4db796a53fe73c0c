"""Reading a finished sweep, where Zarr would take a lost chunk for one of fill values."""

import json
import re
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from tdsjax.numerics.errors import TdsError

_CHUNK = re.compile(r"([^/]+)/c(/[0-9]+)+")


class StrictStore(LocalStore):
    """Gives only chunks that exist, and only of the sweep that was there when it was opened."""

    def __init__(self, root: Path | str, *, read_only: bool = True) -> None:
        super().__init__(root, read_only=read_only)
        self._sweep = self._identity()

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        return self._checked(key, await super().get(key, *arguments, **options))

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._checked(key, super().get_sync(key, **options))

    def _identity(self) -> Any:
        try:
            return json.loads((self.root / "zarr.json").read_bytes())["attributes"]["identity"]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _checked(self, key: str, content: Any) -> Any:
        if chunk := _CHUNK.fullmatch(key):
            if content is None:
                raise TdsError(
                    f"the store {self.root} lacks part of its array {chunk[1]!r}: repeat the call "
                    "that made it, which resumes the sweep"
                )
            if self._identity() != self._sweep:
                raise TdsError(f"the store {self.root} was replaced after it was opened: load it")
        return content
