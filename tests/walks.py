"""Sampled walks of a terminal at 1.5 m/s, from 3GPP's models and from a ray tracer."""

import numpy as np
import pytest
from helpers import DATA, MATRICES, OUTSIDE, device

from tucker_ris.link import MovingChannels

WALK_SETS = ("moving_cdl_c", "moving_cdl_d", "moving_munich")
WALK_SECONDS = 0.099


def find_walks(stem):
    """Return a set's walks as MovingChannels; None if that set is not here."""
    paths = [p for d in (DATA, OUTSIDE / "channels") if (p := d / f"{stem}.npz").exists()]
    if not paths:
        return None
    with np.load(paths[0]) as file:
        times = float(file["frame_seconds"]) * np.arange(file["G_d"].shape[1])
        return MovingChannels.from_samples(*(device(file[k]) for k in MATRICES), times=times)


def walks_or_skip(stem):
    return find_walks(stem) or pytest.skip(f"{stem} is not distributed with the project")
