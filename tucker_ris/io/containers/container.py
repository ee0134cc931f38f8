"""Opening a file of named arrays by its content, finding variables in it, and writing one."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._checks import check_keys, check_size
from ..._files import PathLike, as_path, atomic_write, check_format_version, remove_partials
from ..._version import __version__
from ...backend import MemoryBudgetError
from .mat import list_mat
from .mat73 import list_mat73
from .npz import list_arrays, list_npz
from .variable import LIMIT_HINT, FileFormatError, Variable, over_limit

Source = PathLike | Mapping[str, Any]

# Version 2 holds direct paths, lost blocks or what else an earlier release would drop unseen.
# Version 3 holds a band or a one-way link. Version 4 holds powers, the results of one-way links and
# short training. Version 5 holds what records/versions.py finds to be newer. A file is written in
# the lowest version that holds it.
FORMAT_VERSION = 5
_VERSION_KEY = "tucker_ris_format_version"
_LISTED = 12


@contextmanager
def _damage(path: PathLike) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into one line."""
    try:
        yield
    except (ImportError, FileFormatError, Warning):
        raise
    except MemoryError as error:
        raise MemoryBudgetError(
            f"{path} does not fit in this machine's free memory. Store fewer realisations in each "
            "file, or store them in single precision."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise FileFormatError(f"{path} is truncated or damaged ({cause}).") from error


def _list_file(
    path: PathLike, stream: BinaryIO, stack: ExitStack
) -> tuple[dict[str, Variable], bool]:
    """Return a file's variables, and whether it is a MAT-file."""
    head = stream.read(128)
    stream.seek(0)
    with _damage(path):
        if head.startswith(b"PK"):
            return list_npz(stream), False
        if head[124:] in (b"\0\1IM", b"\1\0MI"):
            return list_mat(stream), True
        if head[124:] in (b"\0\2IM", b"\2\0MI"):
            return list_mat73(stream, stack), True
        if head.startswith(b"MATLAB") or not head:
            raise EOFError("it ends inside its header")
    remedy = "In MATLAB or Octave, save it with -v7."
    if head.startswith(b"# Created by Octave"):
        remedy = "It is in Octave's default text format. Save it with: save -v7 FILE.mat"
    elif Path(path).suffix.lower() in (".csv", ".tsv", ".txt"):
        remedy = "A bench's log is read by tucker-ris estimate, and by load_one_way_capture."
    elif head.startswith(b"\x93NUMPY"):
        remedy = "It holds a single array. Give the folder that holds all the .npy files."
    raise FileFormatError(
        f"{path} is neither an .npz file nor a MAT-file of version 6, 7 or 7.3. {remedy}"
    )


class Container:
    """The variables of an open file. The fields of a struct have dotted names."""

    def __init__(
        self, path: PathLike, variables: dict[str, Variable], is_matlab: bool, max_bytes: int
    ) -> None:
        self.path, self.variables, self.is_matlab = path, variables, is_matlab
        self._limit = max_bytes
        # In a file that we wrote, the order of the axes is not in doubt.
        self.is_ours = _VERSION_KEY in self.variables
        if self.is_ours:
            version = self.read({"": _VERSION_KEY})[""].ravel().tolist()
            check_format_version(path, version[0] if len(version) == 1 else version, FORMAT_VERSION)

    def error(self, problem: str, remedy: str = "") -> FileFormatError:
        """Return an error that says what the file holds."""
        entries = [f"{name!r:.60} ({variable})" for name, variable in self.variables.items()]
        more = f" and {len(entries) - _LISTED} more" if len(entries) > _LISTED else ""
        held = ", ".join(entries[:_LISTED]) + more or "nothing"
        return FileFormatError(f"{self.path}: {problem} The file holds {held}. {remedy}".strip())

    def matches(self, name: str, preferred: Iterable[str]) -> list[str]:
        """Return the variables of this name: in the structs that the user named, or else in any."""
        fields = [field for field in self.variables if field.endswith(f".{name}")]
        chosen = [field for field in fields if any(field.startswith(f"{s}.") for s in preferred)]
        return chosen or ([name] if name in self.variables else fields)

    def locate(
        self,
        what: str,
        required: Iterable[str],
        optional: Iterable[str],
        names: Mapping[str, str | None] | None,
        hint: str = "",
    ) -> dict[str, str]:
        """Find each variable under its own name or the user's, at the top or in one struct."""
        required = list(required)
        keys = [*required, *optional]
        given = check_keys("names", {} if names is None else names, keys)
        structs = {name.rpartition(".")[0] for name in given.values() if isinstance(name, str)}
        found, missing = {}, []
        for key in keys:
            name = given.get(key, key)
            if not name and key not in required:
                continue
            if not isinstance(name, str):
                raise ValueError(f"names[{key!r}] must be the name of a variable, got {name!r}.")
            matches = self.matches(name, () if key in given else structs)
            if len(matches) > 1:
                raise self.error(
                    f"{key} could be any of {', '.join(matches)}.",
                    f"Choose with {option('names', key, matches[0])}.",
                )
            if matches:
                found[key] = matches[0]
            elif key in required or key in given:
                missing.append(key)
        if missing:
            absent = ", ".join(str(given.get(key, key)) for key in missing)
            raise self.error(
                f"found no {what}: it lacks {absent}.",
                f"Map other names with {option('names', missing[0], 'NAME')}. {hint}",
            )
        return found

    def check_size(self, names: Iterable[str]) -> None:
        """Refuse variables that together are over the size limit."""
        if (size := sum(self.variables[name].size for name in names)) > self._limit:
            raise self.error(f"its arrays would take {over_limit(size, self._limit)}.", LIMIT_HINT)

    def read(self, names: Mapping[str, str], text: Iterable[str] = ()) -> dict[str, NDArray[Any]]:
        """Read variables, if together they are within the size limit."""
        self.check_size(names.values())
        chosen: dict[str, Variable] = {key: self.variables[name] for key, name in names.items()}
        arrays = {}
        for key, variable in chosen.items():
            kind = "text" if key in text else "numeric"
            if variable.kind != kind or variable.read is None:
                raise self.error(f"{names[key]} must be a {kind} array, not {variable.kind}.")
            with _damage(self.path):
                arrays[key] = variable.read()
        return arrays


def option(argument: str, key: str, value: str) -> str:
    """Spell a setting for Python and for the command line."""
    flag = {"names": "--var", "axes": "--axes"}[argument]
    python = f'{argument}={{"{key}": "{value}"}}'
    return python if key[0] in "HGD" else f"{flag} {key}={value} (in Python, {python})"


@contextmanager
def open_container(source: Source, max_bytes: float | str) -> Iterator[Container]:
    """Open a file, a folder of ``.npy`` files, or a mapping of arrays or of such files."""
    limit = check_size("max_bytes", max_bytes)
    if isinstance(source, Mapping):
        yield Container("The mapping", list_arrays(source), False, limit)
    elif (path := as_path(source)).is_dir():
        files = {x.stem: x for x in sorted(path.iterdir()) if x.suffix.lower() == ".npy"}
        yield Container(source, list_arrays(files), False, limit)
    else:
        with path.open("rb") as stream, ExitStack() as stack:
            yield Container(source, *_list_file(source, stream, stack), limit)


def variable_names(path: PathLike, max_bytes: float | str) -> set[str]:
    with open_container(path, max_bytes) as file:
        return set(file.variables)


def check_suffix(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".npz", ".mat"):
        raise ValueError(f"Cannot write {path}: its name must end in .npz or .mat.")
    return suffix


def write_container(path: PathLike, arrays: Mapping[str, Any], format_version: int) -> None:
    """Write arrays atomically, with the versions of the format and the package."""
    suffix = check_suffix(path)
    content: dict[str, Any] = {
        **arrays,
        _VERSION_KEY: format_version,
        "tucker_ris_version": __version__,
    }
    if suffix == ".mat" and any(np.asarray(x).nbytes >= 2**31 for x in content.values()):
        raise ValueError(f"Cannot write {path}: a MAT-file holds no array of 2 GiB. Use .npz.")
    remove_partials(as_path(path).parent)
    with atomic_write(path) as stream:
        if suffix == ".npz":
            np.savez(stream, **content)
        else:
            from scipy.io import savemat

            savemat(stream, content, oned_as="column")
