"""The one check that a user's path names a place on this machine."""

import os
import re
from pathlib import Path
from typing import Any

from tdsjax.numerics.errors import TdsError

# pathlib turns gs://bucket into gs:/bucket, and fsspec chains with "::". One letter is a drive.
_URL = re.compile(r"\s*[A-Za-z][A-Za-z0-9+.-]+:[/\\]|\s*[A-Za-z]\w+::")


def local_path(path: Any) -> Path:
    """A URL must not reach pathlib, which would take it for a folder named after its scheme."""
    if not isinstance(path, str | os.PathLike):
        raise TdsError(
            f"Expected the path of a local file or folder, not {type(path).__name__}. Zarr store "
            "objects and open files are not supported."
        )
    if _URL.match(str(path)):
        raise TdsError(
            f"{path} is a URL, and only local paths are supported. Use a local or mounted folder, "
            "and copy to or from the remote place."
        )
    return Path(path).expanduser()
