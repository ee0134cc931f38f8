"""A study's folder: its description, its checkpoints and its results."""

import json
import shutil
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._files import PathLike, atomic_write, check_format_version
from .._version import __version__
from ..backend import get_config
from ._trial import Scores

FORMAT_VERSION = 1
_KIND = "tucker_ris study"
_DAMAGED = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


def describe(configuration: dict[str, Any]) -> dict[str, Any]:
    config = get_config()
    return {
        "format": _KIND,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "backend": config.backend,
        "device": config.device,
        "configuration": configuration,
    }


def _write(path: Path, scores: Scores) -> None:
    with atomic_write(path) as stream:
        np.savez(stream, nmse=scores.nmse, bound=scores.bound, converged=scores.converged)


def _read(path: Path) -> Scores:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        return Scores(*(arrays[name] for name in Scores._fields))


class Store:
    """Every file is written atomically, so a study that is killed leaves a folder that resumes."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.table = self.folder / "results.csv"
        self._description = self.folder / "study.json"
        self._runs = self.folder / "runs.npz"
        self._checkpoints = self.folder / "checkpoints"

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

    def claim(self, description: dict[str, Any]) -> dict[str, Any]:
        """Start a study here, or confirm that this is the study already here."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{self.folder} is a file; a study needs a folder.")
        if not self._description.exists():
            for path in (self.table, self._runs, self._checkpoints):
                if path.exists():
                    raise ValueError(f"{path} belongs to no study here. Choose another folder.")
            with atomic_write(self._description) as stream:
                stream.write(json.dumps(description, indent=2).encode() + b"\n")
        stored = self.description()
        old, new = stored["configuration"], description["configuration"]
        if changed := [key for key in {**old, **new} if old.get(key) != new.get(key)]:
            raise ValueError(
                f"{self.folder} holds a different study: it differs in {', '.join(changed)}. "
                "Choose another folder, or delete this one."
            )
        if stored.get("package_version") != __version__:
            warnings.warn(
                f"{self.folder} has runs from tucker_ris {stored.get('package_version')}, which "
                f"are kept beside any from {__version__}.",
                stacklevel=3,
            )
        return stored

    def checkpoints(self) -> Iterator[tuple[int, range, Scores]]:
        """Yield the finished tasks. A damaged checkpoint is passed over, and so computed again."""
        for path in sorted(self._checkpoints.glob("*.npz")):
            try:
                point, start = map(int, path.stem.split("_"))
                scores = _read(path)
            except _DAMAGED:
                continue
            yield point, range(start, start + len(scores.nmse)), scores

    def checkpoint(self, point: int, runs: range, scores: Scores) -> None:
        _write(self._checkpoints / f"{point}_{runs.start}.npz", scores)

    def results(self) -> Scores | None:
        """Return the scores of a finished study, with the grid's points on a first axis."""
        try:
            return _read(self._runs) if self._runs.exists() else None
        except _DAMAGED as error:
            raise ValueError(
                f"{self._runs} is damaged. Delete it to run the study again."
            ) from error

    def finish(self, scores: Scores) -> None:
        _write(self._runs, scores)
        shutil.rmtree(self._checkpoints, ignore_errors=True)
