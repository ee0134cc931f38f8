"""Anchored patterns: their design, their closed form, and drift."""

import numpy as np
import pytest
from helpers import CASCADES, db, find_channels, host, over_bound, quietly, trial

import tucker_ris as tr

LEAN = {"n_slots": 8, "n_blocks": 36, "n_codes": 4, "patterns": "anchored"}


@pytest.mark.parametrize("bits", [None, 1, 2])
@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize(("N", "K"), [(6, 14), (7, 19), (16, 36), (9, 64)])
def test_a_single_ray_is_solved_exactly_from_one_start(N, K, bits, direct):
    protocol = tr.design_protocol(
        3, 2, N, n_blocks=K, patterns="anchored", bits=bits, direct=direct
    )
    for S in (protocol.ris_downlink, protocol.ris_uplink):
        np.testing.assert_allclose(abs(S) if bits is None else S**2**bits, 1, atol=1e-12)
    channels = tr.geometric_channels(
        3, 2, N, 2, n_paths=1, random_state=0, direct_db=0 if direct else None
    )
    _, result, errors = trial(channels, protocol, None, direct=direct)
    assert result.converged.all()
    assert (result.n_starts == 1).all()
    assert max(errors[key].max() for key in CASCADES) < 1e-15


def test_a_line_of_sight_is_at_the_bound_without_restarts(precision):
    channels = find_channels("cdl_d_los", 4)
    capture, result, errors = trial(channels, tr.design_protocol(**LEAN))
    assert host(result.converged).all()
    assert host(result.n_starts).max() == 1
    assert over_bound(channels, capture, errors).max() < 3


def test_the_structure_is_recognised_in_a_file_with_its_blocks_in_any_order(tmp_path):
    design, order = tr.design_protocol(**LEAN), np.random.default_rng(0).permutation(36)
    S_d, S_u = (S[order].astype("complex64") for S in (design.ris_downlink, design.ris_uplink))
    protocol = tr.Protocol(design.pilots, design.code, S_d, S_u)
    tr.save_capture(tmp_path / "c.mat", tr.simulate(find_channels("cdl_d_los", 3), protocol, 20, 0))
    result = tr.estimate(tr.load_capture(tmp_path / "c.mat"), n_restarts=0)
    assert result.converged.all()


@pytest.mark.parametrize("K", [32, 36])
def test_drift_does_not_pass_unseen(K):
    channels, protocol = find_channels("cdl_d_los", 2), tr.design_protocol(**LEAN | {"n_blocks": K})
    capture = tr.simulate(channels, protocol, 20, 0, hardware=tr.Hardware(phase_walk_deg=10))
    result = quietly(tr.estimate, capture, n_restarts=2)
    assert (result.has_block_phase | ~result.converged).all()
    assert (db(tr.nmse(channels, result)["cascade_d"])[result.converged] < -10).all()


def test_too_few_blocks_are_refused_and_an_unsettled_verdict_suggests_anchors():
    with pytest.raises(ValueError, match="at least 8 blocks, got 7"):
        tr.design_protocol(n_blocks=7, patterns="anchored", direct=True)
    protocol = tr.design_protocol(**LEAN | {"patterns": "auto"})
    _, result, _ = trial(find_channels("cdl_d_los", 1)[0], protocol, 10, n_restarts=0)
    assert result.status == tr.Status.UNVERIFIABLE
    assert "patterns='anchored'" in result.reason
