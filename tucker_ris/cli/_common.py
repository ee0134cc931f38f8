"""What the commands share: their settings, and checks of the files that they will write."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._checks import require
from .._files import atomic_write, check_writable
from .._results import Line, layout
from ..backend import CONFIG_KEYS, read_config
from ..io import TEXT_SUFFIXES, FileFormatError, check_suffix
from ._advice import in_flags

# Each kind of picture, and the entry of its metadata in which we sign it.
_PICTURES = {".png": "Software", ".pdf": "Creator", ".svg": "Creator"}
_SIGNATURE = "tucker-ris --plot"


def given(args: Namespace, keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key)) is not None}


def settings(args: Namespace) -> dict[str, Any]:
    return (read_config(args.config) if args.config else {}) | given(args, CONFIG_KEYS)


def _check_plot(args: Namespace) -> None:
    require("matplotlib", "plot", "--plot")
    if (plot := args.plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {plot} must end in {', '.join(_PICTURES)}.")
    if plot.is_dir():
        raise ValueError(f"--plot {plot} is a folder. Choose another file.")
    check_writable(plot)
    content = plot.read_bytes() if plot.is_file() and not args.force else b""
    if content and _SIGNATURE.encode() not in content:
        raise ValueError(
            f"--plot {plot} exists, and is not a picture that tucker-ris drew. Choose another "
            "file, or replace it with --force."
        )


def check_output(
    args: Namespace,
    is_same_kind: Callable[[Path], bool],
    takes_text: bool = False,
    **inputs: Path | None,
) -> None:
    """Refuse, before any work, a file that cannot be written or whose content would be lost."""
    if getattr(args, "plot", None) is not None:
        _check_plot(args)
    if args.out is None:
        return
    out, target = args.out, args.out.resolve()
    if target.is_dir():
        raise ValueError(f"--out {out} is a folder. Choose another file.")
    for name, path in inputs.items():
        if isinstance(path, Path) and target.exists() and target.samefile(path):
            raise ValueError(f"--out {out} is the {name} itself. Choose another file.")
    if not takes_text:
        check_suffix(out)
    elif out.suffix.lower() not in (*TEXT_SUFFIXES, ".npz", ".mat"):
        raise ValueError(f"--out {out} must end in {', '.join(TEXT_SUFFIXES)}, .npz or .mat.")
    check_writable(out)
    if target.is_file() and target.stat().st_size and not args.force:
        try:
            replaceable = is_same_kind(target)
        except (FileFormatError, ImportError):
            replaceable = False
        if not replaceable:
            raise ValueError(
                f"--out {out} exists, and nothing shows that this command wrote it. Choose "
                "another file, or replace it with --force."
            )


def refuse_options(args: Namespace, kind: str, **defaults: object) -> None:
    """Refuse the options that this kind of file has no use for, unless they have their defaults."""
    for name, default in defaults.items():
        if getattr(args, name) != default:
            raise ValueError(f"--{name.replace('_', '-').lower()} does not apply to {kind}.")


def finish(args: Namespace, result: Any, lines: Sequence[Line] = ()) -> int:
    """Print a result that has been saved, draw it if that was asked for, and return the status."""
    print(in_flags(str(result)))
    if lines:
        print(layout(lines))
    if args.out is not None:
        print(f"Wrote {args.out}")
    if args.plot is not None:
        first = result[(0,) * len(result.batch_shape)] if result.batch_shape else result
        suffix = args.plot.suffix.lower()
        with atomic_write(args.plot) as stream:
            signed = {_PICTURES[suffix]: _SIGNATURE}
            first.plot().savefig(stream, format=suffix[1:], dpi=130, metadata=signed)
        print(f"Wrote {args.plot}" + ", for the first problem" * bool(result.batch_shape))
    is_usable = result.converged | getattr(result, "determines_groups", False)
    return 0 if bool(is_usable.all()) else 1
