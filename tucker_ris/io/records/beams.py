"""Saving and loading beams, and loading soundings."""

from collections.abc import Mapping

import numpy as np

from ..._files import PathLike
from ...backend import ArrayLike, to_backend, to_numpy
from ...beamforming import Beams, OneWayBeams
from ...link import Sounding
from ..containers.container import Source, check_suffix, open_container, write_container
from ..containers.variable import DEFAULT_MAX_BYTES
from ..logs.pattern_files import is_patterns, is_text_name, write_spelled
from .common import check_type, in_double
from .earlier_formats import holds_beams, read_beams
from .fields import read_record, record_arrays, stored_kind
from .versions import version_of

_KINDS: tuple[type[Beams | OneWayBeams], ...] = (Beams, OneWayBeams)


def save_beams(
    path: PathLike, beams: Beams | OneWayBeams, rates: Mapping[str, ArrayLike] | None = None
) -> None:
    """Write beams atomically, as ``.npz`` or ``.mat`` by the name's ending.

    One-way beams can also go to a ``.csv``, ``.tsv`` or ``.txt`` file. That holds only the setting,
    in a row for each link, spelled as the log's patterns were, or else with a column for each
    element.

    Parameters
    ----------
    path : str or path-like
    beams : Beams or OneWayBeams
    rates : dict, optional
        From :func:`achievable_rate`. Each entry is stored under ``rate_`` and its key.

    See Also
    --------
    load_beams

    Examples
    --------
    >>> tr.save_beams(folder / "beams.mat", tr.beamform(tr.rayleigh_channels(), (1, 1)))
    >>> tr.load_beams(folder / "beams.mat").ris_uplink.shape
    (16,)
    """
    if isinstance(beams, OneWayBeams) and is_text_name(path):
        return write_spelled(path, beams.ris.reshape(-1, beams.ris.shape[-1]), beams.spelling)
    if isinstance(beams, OneWayBeams):
        stored = record_arrays(beams)
        if check_suffix(path) == ".mat" and stored["ris"].dtype == np.int64:
            # MATLAB will not multiply it by complex numbers. The file's description keeps the type.
            stored["ris"] = stored["ris"].astype(float)
        return write_container(path, stored, version_of(beams))
    check_type("beams", beams, Beams)
    arrays = {f"rate_{key}": to_numpy(x) for key, x in (rates or {}).items()}
    version = version_of(beams, 2 if beams.frequencies is None else 3)
    write_container(path, arrays | record_arrays(beams), version)


def load_beams(
    path: PathLike, *, max_bytes: float | str = DEFAULT_MAX_BYTES
) -> Beams | OneWayBeams:
    """Read what :func:`save_beams` or ``tucker-ris beamform`` wrote.

    Parameters
    ----------
    path, max_bytes
        As in :func:`load_capture`.

    Returns
    -------
    Beams or OneWayBeams

    See Also
    --------
    save_beams

    Examples
    --------
    >>> tr.save_beams(folder / "beams.npz", tr.beamform(tr.rayleigh_channels(), (1, 1)))
    >>> bool(tr.load_beams(folder / "beams.npz").converged)
    True
    """
    with open_container(path, max_bytes) as file:
        return read_record(file, _KINDS) or read_beams(file)


def is_beams(path: PathLike, max_bytes: float | str = DEFAULT_MAX_BYTES) -> bool:
    if is_text_name(path):
        return is_patterns(path, most=1)
    with open_container(path, max_bytes) as file:
        return stored_kind(file) in [kind.__name__ for kind in _KINDS] or holds_beams(file)


def load_sounding(path: Source, max_bytes: float | str = DEFAULT_MAX_BYTES) -> Sounding:
    """Read ``received``, ``pilots``, ``ris`` and any ``noise_variance``."""
    with open_container(path, max_bytes) as file:
        arrays = file.read(
            file.locate("sounding", ("received", "pilots", "ris"), ("noise_variance",), None)
        )
    noise = arrays.pop("noise_variance", np.zeros(0))
    if arrays["received"].ndim == 2:
        arrays["ris"] = np.ravel(arrays["ris"])
    try:
        fields = {key: to_backend(x) for key, x in arrays.items()}
        if noise.size:
            fields["noise_variance"] = in_double(noise.squeeze())
        return Sounding(**fields)
    except ValueError as error:
        raise file.error(str(error)) from None
