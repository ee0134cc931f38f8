"""A study's folder: its description, the chunks that were computed, and its results.

Every file is written atomically, so a study that is killed leaves a folder that resumes.
"""

import itertools
import json
import shutil
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import PathLike, as_path, atomic_write, check_format_version, remove_partials
from .._version import __version__
from ..backend import get_config
from ._estimators import is_checked
from ._plan import point_keys
from ._scores import BOUND, Chunk, Scores, column_of, empty_scores

FORMAT_VERSION = 5
# A study without any of these is written as version 4, which more releases can open.
_SINCE_VERSION_5 = {"budget", "times", "slot_seconds", "own_protocols"}
_KIND = "tucker_ris study"
_DAMAGED = (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile)
# A study may grow or shrink along these. The rest of its configuration decides what a run is.
_AXES = (
    "estimators",
    "snr_db",
    "power_dbm",
    "protocols",
    "own_protocols",
    "protocol_sha256",
    "n_runs",
    "bound",
    "coherence_slots",
)
_VERSION_1_CHUNK = 20  # Its default; a finished study of that version did not record its chunks.


def _read(path: Path) -> dict[str, NDArray[Any]]:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        return dict(arrays)


def _write(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as stream:
        np.savez(stream, **arrays)


def _columns_of(configuration: Mapping[str, Any]) -> dict[str, Any]:
    """Describe each estimator's column."""
    return {column_of(entry): entry for entry in configuration["estimators"]}


class Store:
    """The folder. Chunks carry their column's revision, and those of an earlier one are void."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = as_path(folder)
        self.table = self.folder / "results.csv"
        self.rate_table = self.folder / "rates.csv"
        self._description = self.folder / "study.json"
        self._runs = self.folder / "runs.npz"
        self._chunks = self.folder / "chunks.npz"
        self._checkpoints = self.folder / "checkpoints"
        # For each column its revision, and the estimator and release that computed it.
        self.origins: dict[str, dict[str, Any]] = {}

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep other writers out. The system drops the lock when its holder ends, in any way."""
        from filelock import FileLock, Timeout

        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{self.folder} is a file; a study needs a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(
                f"Another study is writing to {self.folder}. Wait for it, or give each job a "
                "folder of its own."
            ) from None
        try:
            for folder in (self.folder, self._checkpoints):
                remove_partials(folder, idle_seconds=0)
            yield
        finally:
            lock.release()

    def description(self) -> dict[str, Any]:
        try:
            description = json.loads(self._description.read_bytes())
        except (FileNotFoundError, ValueError):
            description = None
        if (
            not isinstance(description, dict)
            or description.get("format") != _KIND
            or (not isinstance(description.get("configuration"), dict))
        ):
            raise ValueError(f"{self.folder} has no study.json that describes a study.")
        check_format_version(self._description, description.get("format_version"), FORMAT_VERSION)
        return description

    def results(self) -> dict[str, NDArray[Any]] | None:
        """Return the arrays of the last study that finished here."""
        try:
            return _read(self._runs) if self._runs.exists() else None
        except _DAMAGED as error:
            raise ValueError(
                f"{self._runs} is damaged. Delete it, and run the study again."
            ) from error

    def open(self, configuration: Mapping[str, Any]) -> list[Chunk]:
        """Return what is stored of a study with these runs, and refuse any other study's folder."""
        if not self._description.exists():
            for path in (self.table, self._runs, self._chunks, self._checkpoints):
                if path.exists():
                    raise ValueError(f"{path} belongs to no study here. Choose another folder.")
            return []
        stored = self.description()
        old = stored["configuration"]
        if stored["format_version"] == 1:
            release = {"revision": 0, "package_version": stored.get("package_version")}
            self.origins = {key: release | {"estimator": x} for key, x in _columns_of(old).items()}
            self.origins[BOUND] = release | {"estimator": None}
            chunks = list(self._version_1_chunks(old))
        else:
            self.origins = stored["columns"]
            chunks = list(self._stored_chunks())
        keys = [key for key in {**old, **configuration} if key not in _AXES]
        changed = [key for key in keys if old.get(key) != configuration.get(key)]
        if changed and (chunks or self._runs.exists()):
            raise ValueError(
                f"{self.folder} holds a different study: it differs in {', '.join(changed)}. "
                "Choose another folder, or delete this one."
            )
        return chunks

    def _completed(self, column: str, nmse: NDArray[Any], **stored: NDArray[Any]) -> Scores:
        """Add what versions 1 and 2 lack. Nothing tells whether a function checked its fits."""
        empty = empty_scores((len(nmse),), 1)
        checked = empty.checked | is_checked(self.origins[column]["estimator"] or {})
        return empty._replace(**{"nmse": nmse, "checked": checked} | stored)

    def _stored_chunks(self) -> Iterable[Chunk]:
        """A damaged file is passed over, and so computed again."""
        found = {}
        for path in (self._chunks, *sorted(self._checkpoints.glob("*.npz"))):
            try:
                arrays, at = _read(path), 0
                for point, column, revision, start, stop in json.loads(str(arrays["index"])):
                    rows, at = slice(at, at + stop - start), at + stop - start
                    stored = {name: x[rows] for name, x in arrays.items() if name != "index"}
                    scores = self._completed(column, **stored)
                    if revision == self.origins[column]["revision"]:
                        found[point, column, start] = Chunk(
                            point, column, range(start, stop), scores
                        )
            except _DAMAGED:
                continue
        return found.values()

    def _version_1_chunks(self, configuration: Mapping[str, Any]) -> Iterator[Chunk]:
        """Version 1 stored all columns side by side, under the number of their point."""
        points, parts = point_keys(configuration), []
        if (whole := self.results()) is not None:
            starts = range(0, configuration["n_runs"], _VERSION_1_CHUNK)
            for point, start in itertools.product(range(len(points)), starts):
                rows = slice(start, start + _VERSION_1_CHUNK)
                parts.append((point, start, {k: x[point, rows] for k, x in whole.items()}))
        for path in sorted(self._checkpoints.glob("*_*.npz")) if whole is None else ():
            try:
                point, start = map(int, path.stem.split("_"))
                parts.append((point, start, _read(path)))
            except _DAMAGED:
                continue
        for point, start, arrays in parts:
            runs = range(start, start + len(arrays["bound"]))
            if configuration["bound"]:
                yield Chunk(points[point], BOUND, runs, self._completed(BOUND, arrays["bound"]))
            for at, column in enumerate(_columns_of(configuration)):
                nmse, converged = arrays["nmse"][:, at], arrays["converged"][:, at]
                scores = self._completed(column, nmse, converged=converged)
                yield Chunk(points[point], column, runs, scores)

    def set_aside(self) -> Path:
        """Copy the study as it stands into a new folder under ``earlier``."""
        numbered = (self.folder / "earlier" / str(n) for n in itertools.count(1))
        target = next(path for path in numbered if not path.exists())
        target.mkdir(parents=True)
        for path in (self._description, self._runs, self._chunks, self.table, self.rate_table):
            if path.exists():
                shutil.copy2(path, target)
        if self._checkpoints.exists():
            shutil.copytree(self._checkpoints, target / self._checkpoints.name)
        return target

    def begin(
        self,
        configuration: Mapping[str, Any],
        columns: Iterable[str],
        changed: Iterable[str],
        chunks: Sequence[Chunk],
    ) -> None:
        """Record who computes the columns from now on, and void the chunks of those that changed.

        The last finished study stays readable until the next one finishes.
        """
        points = set(point_keys(configuration))
        # Chunks outside this study's grid were not checked against the present release.
        unchecked = {chunk.column for chunk in chunks if chunk.point not in points}
        for column in columns:
            release = (
                self.origins[column]["package_version"] if column in unchecked else __version__
            )
            self.origins[column] = {
                "revision": self.origins.get(column, {}).get("revision", 0) + (column in changed),
                "package_version": release,
                "estimator": _columns_of(configuration).get(column),
            }
        if chunks:
            self._write_chunks(self._chunks, chunks)
        finished = self.description() if self._runs.exists() else {}
        self._describe(
            finished.get("configuration", configuration),
            finished.get("package_version", __version__),
        )

    def _describe(self, configuration: Mapping[str, Any], package_version: str) -> None:
        description = {
            "format": _KIND,
            "format_version": FORMAT_VERSION if _SINCE_VERSION_5 & configuration.keys() else 4,
            "package_version": package_version,
            "backend": get_config().backend,
            "device": get_config().device,
            "configuration": configuration,
            "columns": self.origins,
        }
        with atomic_write(self._description) as stream:
            stream.write(json.dumps(description, indent=2).encode() + b"\n")

    def _write_chunks(self, path: Path, chunks: Sequence[Chunk]) -> None:
        index = [
            [c.point, c.column, self.origins[c.column]["revision"], c.runs.start, c.runs.stop]
            for c in chunks
        ]
        scores = Scores(*map(np.concatenate, zip(*(c.scores for c in chunks), strict=True)))
        _write(path, {"index": json.dumps(index), **scores._asdict()})

    def checkpoint(self, chunks: Sequence[Chunk]) -> None:
        self._write_chunks(self._checkpoints / f"{uuid.uuid4().hex}.npz", chunks)

    def finish(
        self, configuration: Mapping[str, Any], chunks: Sequence[Chunk], results: Mapping[str, Any]
    ) -> None:
        self._write_chunks(self._chunks, chunks)
        self._runs.unlink(missing_ok=True)  # It must never stand beside another's description.
        self._describe(configuration, __version__)
        _write(self._runs, results)
        shutil.rmtree(self._checkpoints, ignore_errors=True)
