"""The one place where a file becomes bytes or text, and where errors learn its name."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tdsjax.numerics.errors import TdsError

MAX_BYTES = 2**28

UNREADABLE = "\ufffd"
"""Stands for a byte of a legacy code page. The same byte is τ in one of those and ô in another."""

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def errors_in(source: object) -> Iterator[None]:
    """Start the message of any `TdsError` with the file or key that it is about."""
    try:
        yield
    except TdsError as error:
        raise TdsError(f"{source}: {error}") from None


def check_readable(text: str, place: str) -> None:
    if UNREADABLE in text:
        raise TdsError(
            f"{place} is not UTF-8 text: the file is binary or in a legacy code page. "
            "Save it as text with the UTF-8 encoding."
        )


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise TdsError(f"The data exceed the limit of {MAX_BYTES >> 20} MiB. Save the model alone.")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise TdsError(f"The file cannot be read ({cause}). Check the path.") from None
    check_size(len(data))
    if not data:
        raise TdsError("The file is empty. Save it again.")
    return data


def read_text(path: Path) -> str:
    """The text, without a byte-order mark and with every line ending as a line feed.

    It may hold `UNREADABLE`, which each reader accepts in titles and comments only.
    """
    data = read_bytes(path)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TdsError(
            f"Line {line} is not {encoding.upper()} text (byte 0x{data[error.start]:02X}): the "
            "file is binary or damaged. Save it as text with the UTF-8 encoding."
        ) from None
    if "\0" in text:
        raise TdsError("The file holds binary data. Save it as text with the UTF-8 encoding.")
    # In Shift JIS, GBK and Big5, the second byte of a character may be a backslash.
    text = text.replace(UNREADABLE + "\\", UNREADABLE)
    text = re.sub("\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    # What comes along when a file is copied from a web page.
    return re.sub(r"(?m)^```\w* *$", "", re.sub("(?<![0-9])\xa0|\xa0(?![0-9])", " ", text))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero byte beside most characters.
    if data[1::2].count(0) > len(data) / 4:
        return "utf-16-le"
    if data[0::2].count(0) > len(data) / 4:
        return "utf-16-be"
    return "utf-8"
