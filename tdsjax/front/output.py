"""Writing a file so that an interruption never leaves half of it."""

import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path


def check_output(path: str | os.PathLike[str], suffixes: Collection[str]) -> Path:
    """The path, once it is known to name a file of a supported kind that can be written."""
    file = local_path(path)
    if file.suffix.lower() not in suffixes:
        raise TdsError(f"cannot tell the format of {file}: end its name in {', '.join(suffixes)}")
    if not os.path.isdir(file.parent):
        raise TdsError(f"cannot write {file}: there is no folder {file.parent}; create it first")
    if os.path.exists(file) and not file.is_file():
        raise TdsError(f"cannot write {file}: it is not an ordinary file; choose another name")
    places = [file.resolve().parent, *([file] if os.path.exists(file) else [])]
    if not all(os.access(place, os.W_OK) for place in places):
        raise TdsError(f"cannot write {file}: permission denied; choose another place")
    return file


@contextmanager
def replacing(file: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of ``file`` if the block ends without an error."""
    target = file.resolve()
    draft = target.with_name(f".tdsjax-{uuid.uuid4().hex}.partial")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise TdsError(f"cannot write {file}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)
