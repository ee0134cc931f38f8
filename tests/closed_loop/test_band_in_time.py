"""What changes over a band's blocks: their phases, which it fits, and motion, which it flags."""

import numpy as np
from helpers import CASCADES, assert_close, cn, db, quietly

import tucker_ris as tr
from tucker_ris.likelihood import Family, Roles, Terms
from tucker_ris.likelihood._band import pooled
from tucker_ris.likelihood._band.phases import from_phases, noise_scores, to_phases
from tucker_ris.likelihood._band.singles import Single
from tucker_ris.likelihood._model.cost import site_at
from tucker_ris.likelihood._model.fisher import Fisher


def fishers(count=1):
    """Return the information without phases and with them, under correlated noise."""
    rng = np.random.default_rng(0)
    code = cn(rng, 3, 2)
    family = Family(tuple(cn(rng, 2, 7, 2)), (3, 3), code.conj().T @ code)
    steady, free = (family.model(Roles.of(Terms(True, x))) for x in (False, True))
    theta, one = cn(rng, 1, steady.size).repeat(count, 0), np.ones(count)
    site = site_at(steady, theta, 0.3 * one, 0.2 * np.ones((count, 2, 1, 1)), None)
    return Fisher(steady, site, steady.J), Fisher(free, site, free.J)


def test_eliminating_the_phases_gives_one_subcarriers_information():
    steady, free = fishers()
    change = cn(np.random.default_rng(1), 1, steady.model.size) * steady.model.free
    through = from_phases(steady, to_phases(steady, change) / steady.phase_information)
    assert_close(steady.apply(change) - through, free.apply(change))


def test_the_noise_scores_have_the_information_as_their_covariance():
    (steady, _), (many, _) = fishers(), fishers(3000)
    of_theta, of_phases = noise_scores(many, np.random.default_rng(2), 3000)
    assert_close(2 * of_phases.var(0), steady.phase_information[0], 0.1)
    assert_close(2 * of_phases[:, 0] @ of_theta / 3000, from_phases(steady, np.eye(1, 7))[0], 0.3)


def test_a_component_that_holds_most_of_a_side_is_tried_as_its_offset():
    model, rng = fishers()[1].model, np.random.default_rng(3)
    pairs = [x.split(2)[0].with_offset(None) for x in model.unpack(cn(rng, 4, model.size))]
    for pair in pairs:
        pair.H[..., 2:], pair.G[..., :2] = 1, 1
    pairs[1].G[:2, :, 1] = 30
    fits = Single(*[None] * len(Single._fields))._replace(
        theta=model.pack(*pairs).reshape(2, 2, -1), good=np.ones((2, 2), bool)
    )
    suspect, guess = pooled.offset_in_disguise(model, fits)
    assert suspect.tolist() == [True, False]
    assert_close(model.unpack(guess[0])[1].split(2)[1], pairs[1].columns()[:2, ..., 1].mT)
    assert_close(guess[1], fits.theta[1])


def test_the_error_bar_holds_beside_a_strong_direct_path(backend):
    channels = tr.delay_line_channels(
        4, 1, 4, 2, frequencies=1.25e6 * np.arange(-8, 8), direct_db=10, random_state=0
    )
    protocol = tr.design_protocol(4, 1, 4, 8, 24, 1, direct=True)
    capture = tr.simulate(channels, protocol, 25, 0, hardware=tr.Hardware(phase_walk_deg=40))
    result = tr.estimate(capture, direct=True, block_phase=True)
    errors, bars = tr.nmse(channels, result), tr.expected_nmse(result)
    assert max(abs(db(errors[key] / bars[key])).max() for key in CASCADES) < 3


def test_motion_that_is_slight_flags_the_band():
    protocol, times = tr.design_protocol(4, 2, 8, 4, 32, 2), np.linspace(0, 0.01, 32)
    options = {"frequencies": 312.5e3 * np.arange(32), "random_state": 1}
    for speed, status in ((0, tr.Status.CONVERGED), (0.1, tr.Status.MOTION)):
        capture = tr.simulate(
            tr.delay_line_channels(4, 2, 8, speed=speed, **options), protocol, 20, 0, times=times
        )
        assert quietly(tr.estimate, capture).status == status
