"""Loading a one-way measurement, from arrays or from a bench's log."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import check_count, check_pair, check_size
from ..._files import PathLike
from ..._results import Line, layout, listing
from ...backend import Array, ArrayLike, from_host, to_backend, to_numpy
from ...link import UNKNOWN, OneWayCapture, PowerCapture, Spelling, host_frequencies, phase_states
from ..containers.container import Container, Source, open_container, option
from ..containers.layout import arrange, check_axes
from ..containers.variable import DEFAULT_MAX_BYTES
from ..logs.columns import PATTERN_ROLES, are_hertz
from ..logs.doubts import Doubt, Meaning
from ..logs.kinds import is_log
from ..logs.pattern_arrays import decode_array
from ..logs.pattern_text import Coding
from ..logs.reader import Log, Request, read_log
from ..logs.separate_patterns import read_pattern_file
from .captures import valid_blocks_of
from .common import Axes, Names, band_of, in_double, shaped, times_of
from .fields import read_part

_LAYOUTS = {
    "received": "BFRTK",
    "power_dbm": "BK",
    "patterns": "KN",
    "pilots": "ST",
    "valid_blocks": "BK",
    "valid_subcarriers": "BF",
}
_OPTIONAL = (
    "pilots",
    "frequencies",
    "valid_blocks",
    "valid_subcarriers",
    "noise_variance",
    "times",
)
_SAME_PLACE = 0.05  # Of a step between subcarriers: what rounding may move a frequency by.
_LISTED = 12


class Span(NamedTuple):
    """Frequencies that are given by the first subcarrier's and the last one's, in Hz."""

    first: float
    last: float


class Measurement(NamedTuple):
    capture: OneWayCapture | PowerCapture
    lines: list[Line]  # What was taken for what.


def _frequencies(given: Any, count: int, numbers: NDArray[Any] | None = None) -> NDArray[Any]:
    """Return the user's frequencies. A span follows the subcarriers' numbers and gaps."""
    if isinstance(given, Span):
        places = np.arange(count) if numbers is None else numbers
        return np.asarray(np.interp(places, places[[0, -1]], given))
    if len(host := host_frequencies(given)) != count:
        raise ValueError(f"{len(host)} frequencies were given, but there are {count} subcarriers.")
    return host


def _band_line(frequencies: Any, count: int) -> Line:
    if isinstance(frequencies, str):
        return "Subcarriers", f"{count}, of unknown frequencies; --frequencies gives a better fit"
    first, last = frequencies[[0, -1]] / 1e6
    return "Subcarriers", f"{count}, from {first:.9g} to {last:.9g} MHz"


def _check_relabelling(path: Any, own: NDArray[Any], given: NDArray[Any], names: Any) -> None:
    """Ask before a file's own frequencies give way to others than them, shifted or more exact."""
    step = np.ptp(given) / max(len(given) - 1, 1)
    if np.ptp(given - own) > 2 * _SAME_PLACE * step:
        first, last, given_first, given_last = (x[at] / 1e6 for x in (own, given) for at in (0, -1))
        raise Doubt(
            f"{path} states its own frequencies, from {first:.9g} to {last:.9g} MHz, which are not "
            f"those given, from {given_first:.9g} to {given_last:.9g} MHz. To use its own, give "
            "none.",
            [Meaning("To use those given", names)],
        )


def _log_frequencies(path: Source, log: Log, given: Any) -> Any:
    own, count = log.band.numbers, log.values.shape[1]
    if given is None:
        return own if log.band.in_hertz else UNKNOWN
    frequencies = _frequencies(given, count, own)
    if own is not None and log.band.in_hertz:
        _check_relabelling(path, own, frequencies, log.renumbering)
    return frequencies


def _lost_lines(lost: NDArray[Any], is_empty: NDArray[Any]) -> list[str]:
    lines = []
    for what, flags in (("lost readings of block", lost), ("empty subcarrier", is_empty)):
        whose = f", at receiver {listing(np.flatnonzero(flags.any(1)))}" * (len(flags) > 1)
        lines += [f"the {what} {listing(np.flatnonzero(flags.any(0)))}{whose}"] * bool(flags.any())
    return lines


def _from_log(path: Source, request: Request, frequencies: Any) -> Measurement:
    log = read_log(path, request)
    (B, F, K), values, is_lost = log.values.shape, log.values, np.isnan(log.values)
    n_read = (~is_lost).sum(-1)
    # A subcarrier that is mostly empty must not take its rows with it.
    is_empty = 2 * n_read < n_read.max(1, keepdims=True)
    lost = (is_lost & ~is_empty[..., None]).any(1)
    lines = [("Patterns", f"{K} of {log.patterns.shape[1]} elements: {log.pattern_source}")]
    lines += [("Readings", log.reading_source)]
    links: Any = slice(None) if B > 1 else 0
    S = from_host(log.patterns)
    capture: OneWayCapture | PowerCapture
    if values.dtype.kind != "c":
        if frequencies is not None:
            raise ValueError(f"{path} holds powers, for which frequencies are of no use.")
        power = values[:, 0]
        if F > 1:
            power = 10 * np.log10(np.where(is_empty[..., None], 0, 10 ** (values / 10)).sum(1))
            lines += [("", f"their {F} powers are summed")]
        capture = PowerCapture(to_backend(power[links]), S, log.spelling)
    else:
        frequencies = _log_frequencies(path, log, frequencies)
        fields: dict[str, Any] = {"valid_blocks": ~lost[links] if lost.any() else None}
        if F > 1:
            fields["frequencies"] = frequencies
            fields["valid_subcarriers"] = ~is_empty[links] if is_empty.any() else None
            lines += [_band_line(frequencies, F)]
        received = (values if F > 1 else values[:, 0])[links][..., None, None, :]
        capture = OneWayCapture(to_backend(received), S, spelling=log.spelling, **fields)
    if B > 1:
        each = "; ".join(f"{at} is {x}" for at, x in enumerate(log.receivers[:_LISTED]))
        lines += [("Receivers", f"{B}, as a batch: {each}" + "; ..." * (B > _LISTED))]
    left_out = log.left_out + _lost_lines(lost, is_empty)
    return Measurement(capture, lines + [("Left out", text) for text in left_out])


def _likely_layout(shape: tuple[int, ...], K: int, F: int | None) -> str:
    """Guess a layout to suggest: the blocks and the subcarriers by their numbers, then antennas."""
    letters = [""] * len(shape)
    blocks = max((at for at, n in enumerate(shape) if n == K), default=len(shape) - 1)
    others = [at for at in range(len(shape)) if at != blocks]
    if not others or len(shape) > 4:
        return "BFRTK" if others else "K"
    band = max(others, key=lambda at: (shape[at] == F, shape[at]))
    letters[blocks], letters[band], antennas = "K", "F", iter("RT")
    return "".join(letter or next(antennas) for letter in letters)


def _layout_of(file: Container, x: NDArray[Any], K: int, F: int | None) -> str:
    """Return the layout of samples for which the user gave none, if their shape leaves no doubt."""
    if file.is_ours and "layout" in file.variables:
        return "".join(file.read({"": "layout"}, text=[""])[""].ravel())
    if x.size == K and K in x.shape:
        return "K" if x.ndim < 3 else "RTK" if x.ndim == 3 else "FRTK"
    has_band = F is not None and F > 1
    if x.ndim >= 3 and x.shape[-1] == K and (not has_band or x.shape[-4:-3] == (F,)):
        return "BFRTK"[-x.ndim :]
    guess = _likely_layout(x.shape, K, F)
    if x.ndim == 2 and F != K and set(x.shape) == {K, F}:
        return guess
    transposed = f" If the patterns are transposed, use {option('axes', 'patterns', 'NK')}."
    raise file.error(
        f"received has shape {x.shape}, which does not show its layout; the patterns have K = "
        f"{K} rows" + f", and there are F = {F} frequencies" * has_band + ".",
        "Give a letter for each axis: K for the blocks, F for subcarriers, R and T for receiving "
        "and sending antennas, B for separate links. This looks like "
        f"{option('axes', 'received', guess)}.{transposed * (K not in x.shape)}",
    )


def _samples(
    file: Container, arrays: dict[str, NDArray[Any]], words: dict[str, str], K: int, given: Any
) -> tuple[dict[str, Any], str]:
    """Return the fields of a capture of complex samples, but for its patterns, and its layout."""
    frequencies: Any = band_of(file, arrays)
    if given is not None and isinstance(frequencies, np.ndarray):
        own, frequencies = frequencies, _frequencies(given, len(frequencies), frequencies)
        if are_hertz(own):
            _check_relabelling(file.path, own, frequencies, {"frequencies": ""})
    elif given is not None:
        frequencies = None if isinstance(given, Span) else host_frequencies(given)
    count = None if frequencies is None else len(frequencies)
    word = words.get("received") or _layout_of(file, arrays["received"], K, count)
    received = arrays["received"].reshape(-1) if word == "K" else arrays["received"]
    received = arrange(file, "received", received, word, "BFRTK")
    for letter, after in (("T", 1), ("R", 2)):
        received = received if letter in word else np.expand_dims(received, -1 - after)
    if "F" in word and frequencies is None:
        frequencies = UNKNOWN if given is None else _frequencies(given, received.shape[-4])
    elif "F" not in word and count == 1:  # The one frequency of a narrowband capture.
        frequencies = None
    elif "F" not in word and given is not None:
        remedy = f"Say which axis they are on, as in {option('axes', 'received', 'FRK')}."
        raise file.error(f"frequencies were given, but received is read as {word}.", remedy)
    batch = received.shape[: -3 if frequencies is None else -4]
    flags, noise, X = (
        arrays.get(k, np.zeros(0)) for k in ("valid_blocks", "noise_variance", "pilots")
    )
    fields = {"received": to_backend(received), "frequencies": frequencies}
    fields["valid_blocks"] = valid_blocks_of(
        file, flags, words.get("valid_blocks"), received, batch
    )
    if (used := arrays.get("valid_subcarriers", np.zeros(0))).size:
        if "valid_subcarriers" in words:
            used = arrange(file, "valid_subcarriers", used, words["valid_subcarriers"], "BF")
        fields["valid_subcarriers"] = used.ravel() if used.size in received.shape[-4:-3] else used
    if X.size:
        order = words.get("pilots", "ST")
        X = arrange(file, "pilots", X, order, "ST") if len(order) == 2 else X.reshape(1, -1)
        fields["pilots"] = to_backend(X)
    if noise.size:
        noise = shaped(file, arrays, "noise_variance", *(batch if noise.size > 1 else ()))
        fields["noise_variance"] = in_double(noise)
    return fields, word


def _powers(
    file: Container, arrays: dict[str, NDArray[Any]], words: dict[str, str], K: int
) -> Array:
    x = arrays["power_dbm"]
    if "power_dbm" in words:
        x = arrange(file, "power_dbm", x, words["power_dbm"], "BK")
    elif x.size == K and not file.is_ours:
        x = x.reshape(K)
    elif x.shape[-1:] != (K,) and x.shape[:1] == (K,):
        x = np.moveaxis(x, 0, -1)
        x = x.reshape(K) if x.size == K else x
    flags = arrays.get("valid_blocks", np.zeros(0))
    if flags.size:
        valid: Any = valid_blocks_of(file, flags, words.get("valid_blocks"), x, x.shape[:-1])
        x = np.where(valid, x, np.nan)
    powers: Array = to_backend(x)
    return powers


def _holds_powers(file: Container, names: Names) -> bool:
    if names and {"received", "power_dbm"} & names.keys():
        return "power_dbm" in names
    return bool(file.matches("power_dbm", ())) and not file.matches("received", ())


def holds_one_way(path: PathLike, names: Names, max_bytes: float | str) -> bool:
    """Whether a file can be nothing but a one-way measurement: a log, or powers."""
    if is_log(path):
        return True
    with open_container(path, max_bytes) as file:
        return _holds_powers(file, names)


def _from_arrays(
    path: Source, names: Names, axes: Axes, patterns: Any, frequencies: Any, coding: Coding
) -> Measurement:
    words, names = check_axes(axes, _LAYOUTS, single="RTS"), dict(names or {})
    role = next((x for x in PATTERN_ROLES if x in names), "pattern")
    if role in names:
        names["patterns"] = names.pop(role)
    own = {role: names.pop("patterns", None) or ""} if patterns is not None else {}
    with open_container(path, coding.max_bytes) as file:
        reading = "power_dbm" if _holds_powers(file, names) else "received"
        hint = "A closed-loop capture needs no --one-way." * bool(file.matches("ris_uplink", ()))
        required = [reading] + ["patterns"] * (patterns is None)
        optional = ("valid_blocks",) if reading == "power_dbm" else _OPTIONAL
        found = file.locate("one-way capture", required, optional, names, hint)
        arrays = file.read(found)
        counts = arrays[reading].shape
        if patterns is None:
            S = arrays["patterns"]
            if S.ndim != 3:
                S = arrange(file, "patterns", S, words.get("patterns", "KN"), "KN")
                coding = coding._replace(layout="")
            read = decode_array(S, "patterns", coding._replace(angle=PATTERN_ROLES[role]), counts)
            spelling = read.spelling or read_part(file, "spelling", Spelling)
            source = f"{read.description}the variable {found['patterns']!r}"
        else:
            read = read_pattern_file(patterns, own, coding, counts).patterns
            spelling, source = read.spelling, read.description
        S = read.values[read.ids]
        if reading == "power_dbm":
            kind: Any = PowerCapture
            fields: dict[str, Any] = {"power_dbm": _powers(file, arrays, words, len(S))}
            form = "powers in dBm"
        else:
            kind, (fields, word) = OneWayCapture, _samples(file, arrays, words, len(S), frequencies)
            fields["times"] = times_of(file, arrays, len(S), stated="times" in names)
            form = f"complex samples with the axes {word}"
    try:
        capture = kind(patterns=from_host(S), spelling=spelling, **fields)
    except ValueError as error:
        raise file.error(str(error)) from None
    lines = [
        ("Patterns", f"{len(S)} of {S.shape[1]} elements: {source}"),
        ("Readings", f"{form}, from the variable {found[reading]!r}"),
    ]
    return Measurement(capture, lines)


def _responses(bits: int | None, states: Any) -> NDArray[Any] | None:
    """Return the responses of the states that the patterns number, if the user gave them."""
    if states is None:
        return None if bits is None or check_count("bits", bits) == 1 else phase_states(bits)
    if bits is not None:
        raise ValueError("Give bits or states, not both.")
    if isinstance(states, numbers.Integral):
        return np.exp(2j * np.pi * np.arange(check_count("states", states, 2)) / int(states))
    host = to_numpy(states)
    if host.ndim != 1 or len(host) < 2 or host.dtype.kind not in "iufc":
        raise ValueError("states must be a count, or a vector of at least two complex responses.")
    return host.astype(complex)


def read_measurement(
    path: Source,
    *,
    names: Names = None,
    axes: Axes = None,
    max_bytes: float | str = DEFAULT_MAX_BYTES,
    patterns: Any = None,
    frequencies: Any = None,
    n_ris: int | Sequence[int] | None = None,
    bits: int | None = None,
    states: Any = None,
    first_index: int | None = None,
) -> Measurement:
    """Do what :func:`load_one_way_capture` does, and say what was taken for what."""
    shape = tuple(check_pair("n_ris", n_ris)) if isinstance(n_ris, Sequence) else None
    sizes = [check_count("n_ris", n) for n in shape or [n_ris] if n is not None]
    responses, limit = _responses(bits, states), check_size("max_bytes", max_bytes)
    order = check_axes(axes, _LAYOUTS, single="RTS").get("patterns", "")
    coding = Coding(math.prod(sizes) if sizes else None, responses, limit, shape, order)
    if first_index is not None:
        first_index = check_count("first_index", first_index, 0)
    if not is_log(path):
        return _from_arrays(path, names, axes, patterns, frequencies, coding)
    if set(axes or ()) - ({"patterns"} if patterns is not None else set()):
        raise ValueError(f"axes (--axes) are for arrays, but {path} has a row for each pattern.")
    request = Request(names, patterns, coding, first_index, frequencies is not None)
    return _from_log(path, request, frequencies)


def load_one_way_capture(
    path: Source,
    *,
    names: Names = None,
    axes: Axes = None,
    max_bytes: float | str = DEFAULT_MAX_BYTES,
    patterns: PathLike | ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    n_ris: int | Sequence[int] | None = None,
    bits: int | None = None,
    states: ArrayLike | int | None = None,
    verbose: bool = False,
    first_index: int | None = None,
) -> OneWayCapture | PowerCapture:
    """Read a one-way measurement: a log in CSV or TSV, a folder of sweeps, or arrays.

    A log has a row for each pattern, and a folder a sweep for each: see :doc:`/logs`. An ``.npz``
    file or a MAT-file holds ``patterns``, and ``received`` or ``power_dbm``. Beside ``received`` it
    may hold ``pilots``, ``frequencies``, ``valid_blocks``, ``valid_subcarriers``,
    ``noise_variance`` and ``times``. Without ``valid_blocks``, blocks that are wholly NaN count as
    lost. The patterns keep their type, and may be grids of rows and columns.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.
    names : dict, optional
        For arrays, as in :func:`load_capture`. For a log, it maps roles to columns. The patterns
        are ``"pattern"``, ``"pattern_decimal"``, ``"pattern_deg"`` or ``"pattern_rad"``, and
        ``"index"`` chooses among those of another file.
        A reading is ``"power"``, ``"power_mw"``, ``"received"``, ``"real"`` with ``"imag"``, or
        ``"magnitude_db"`` or ``"magnitude"``, alone or with ``"phase_deg"`` or ``"phase_rad"``.
        The axes are ``"frequency"``, ``"subcarrier"``, ``"receiver"`` and
        ``"repeat"``. ``"ignore"`` leaves out columns, or files of a folder. For Touchstone files,
        ``{"received": "S12"}`` reads that in place of S21.
    axes : dict, optional
        The order of an array's axes. By default ``received`` is ``"BFRTK"`` or the end of that:
        realisations, subcarriers, receiving antennas, slots and blocks. A layout may leave out axes
        of length one, as in ``{"received": "KF", "patterns": "NK"}``.
    patterns : path or array of shape (K, N), optional
        If they are kept apart from the readings.
    frequencies : array, shape (F,), optional
        In Hz, if the file lacks them.
    n_ris : int or (rows, columns), optional
        The number of elements. Only with it are dropped leading zeros restored.
    bits, states : optional
        For patterns that give the numbers of more than two states. ``bits`` means ``2**bits``
        evenly spaced phases; ``states`` is their count, or each state's complex response.
    verbose : bool
        Print what was taken for what, and what was left out.
    first_index : int, optional
        The number that the log, or the names of its files, give to the first of ``patterns``.

    Returns
    -------
    OneWayCapture or PowerCapture
        The second if the readings are powers. Subcarriers without frequencies have ``"unknown"``.
        Several receivers or positions of a log are a batch.

    Raises
    ------
    FileFormatError
        For a bad cell, it names the row and the column. If the file allows several meanings, it
        gives the arguments for each.

    See Also
    --------
    estimate_one_way, save_patterns, save_capture

    Examples
    --------
    >>> _ = (folder / "log.csv").write_text("Pattern;RSSI\\n0x8f;-45,5\\n0x01;-51\\n")
    >>> tr.load_one_way_capture(folder / "log.csv", verbose=True).power_dbm.tolist()
    Patterns:       2 of 8 elements: hexadecimal, from column 'Pattern'
    Readings:       powers in dBm, from column 'RSSI'
    [-45.5, -51.0]
    >>> np.savez(folder / "rig.npz", csi=np.ones((600, 242)), configs=np.ones((600, 256), bool))
    >>> names = {"received": "csi", "patterns": "configs"}
    >>> tr.load_one_way_capture(folder / "rig.npz", names=names, axes={"received": "KF"})
    OneWayCapture(R=1, S=1, N=256, T=1, K=600, F=242, batch_shape=())
    """
    capture, lines = read_measurement(
        path,
        names=names,
        axes=axes,
        max_bytes=max_bytes,
        patterns=patterns,
        frequencies=frequencies,
        n_ris=n_ris,
        bits=bits,
        states=states,
        first_index=first_index,
    )
    if verbose:
        print(layout(lines))
    return capture
