"""Atomic writing and TOML reading, shared by every layer that touches a file."""

import codecs
import os
import re
import shutil
import time
import tomllib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"
_ABANDONED_SECONDS = 3600  # No living writer pauses for so long.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: PathLike) -> Path:
    """Return a user's path, with a leading ``~`` expanded as a shell would."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file or folder, got {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def _partial_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"


def remove_partials(folder: Path, idle_seconds: float = _ABANDONED_SECONDS) -> None:
    """Remove the unfinished files that killed writers left, if they have been idle for so long."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}{PARTIAL_SUFFIX}"):
        with suppress(OSError):  # Someone else's, or already gone.
            if not idle_seconds or time.time() - path.stat().st_mtime > idle_seconds:
                path.unlink()


def check_writable(path: PathLike) -> None:
    """Prove that :func:`atomic_write` can make this file, and leave nothing behind."""
    target = as_path(path).resolve()
    try:
        existing = next(folder for folder in target.parents if folder.exists())
        # On Windows, tempfile retries a forbidden folder almost without end.
        (scratch := _partial_in(existing)).mkdir()
        try:
            trial = scratch / target.relative_to(existing)
            trial.parent.mkdir(parents=True, exist_ok=True)
            trial.touch()
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}.") from error


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a stream whose content replaces ``path`` only once it is complete."""
    target = as_path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial_in(target.parent)
    try:
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Our text files open with an ASCII character, so a zero byte shows UTF-16 without a mark.
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def _with_plain_ends(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))


def read_text(path: PathLike, fallback: str | None = None) -> str:
    """Read a file in UTF-8, -16 or -32, with any byte-order mark and line ends.

    ``fallback`` is the encoding of a file that is in none of those.
    """
    raw = as_path(path).read_bytes()
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        if fallback is not None:
            is_unicode = _encoding(raw) != "utf-8" or raw.startswith(codecs.BOM_UTF8)
            return _with_plain_ends(
                raw.decode(_encoding(raw) if is_unicode else fallback, "replace")
            )
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}: line {line} is neither UTF-8 nor UTF-16 text. Save the file as UTF-8."
        ) from None
    return _with_plain_ends(text)


def as_text_cell(x: Any) -> Any:
    """Give text that a spreadsheet would run as a formula its mark for text, an apostrophe."""
    return f"'{x}" if isinstance(x, str) and x.lstrip(" ").startswith(_FORMULA_STARTS) else x


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        quoted = ": " + ascii(text.split("\n")[int(place[1]) - 1][:80]) if place else ""
        raise ValueError(f"{path} is not valid TOML. {error}{quoted}") from None


def check_format_version(path: PathLike, version: object, supported: int) -> None:
    """Refuse a file in a format that only a later release can know."""
    if isinstance(version, bool) or version not in range(1, supported + 1):
        raise ValueError(
            f"{path} has format version {version!r}, but this release reads up to version "
            f"{supported}. Upgrade tucker-ris."
        )
