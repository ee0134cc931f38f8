"""Beams against closed forms, exhaustive search and SciPy; rates against their definitions."""

import dataclasses
import itertools

import numpy as np
import pytest
import rate_peers as peers
from helpers import MATRICES, assert_close, cn, device, host, quietly

import tucker_ris as tr

ENDS = ("downlink", "uplink")
WEIGHTS = [0.5, 0.3, 0.2]


def link(M=4, L=3, N=6, batch=3, direct_db=0, seed=0, **options):
    channels = tr.rayleigh_channels(
        M, L, N, batch, random_state=seed, direct_db=direct_db, **options
    )
    return channels, tuple(x.tolist() for x in peers.noise_at_0_db(on_host(channels)))


def on_host(channels):
    arrays = {k: None if x is None else host(x).astype(complex) for k, x in vars(channels).items()}
    return type("Host", (), arrays)


def through(channels, beams):
    """Return both effective channels, literally."""
    (H_d, G_d, D_d), (H_u, G_u, D_u) = peers.directions(on_host(channels))
    A_d = D_d + np.einsum("...mn,...n,...ln->...ml", H_d, host(beams.ris_downlink), G_d)
    A_u = D_u + np.einsum("...mn,...n,...ln->...ml", H_u, host(beams.ris_uplink), G_u)
    return A_d.mT @ host(beams.precoder_downlink), A_u @ host(beams.precoder_uplink)


def rates(channels, noise, **options):
    found = tr.achievable_rate(channels, tr.beamform(channels, noise, **options), noise)
    return np.array([host(found[end]) for end in ENDS])


def test_rates_are_those_of_their_definitions(backend):
    (channels, noise), rng = link(), np.random.default_rng(0)
    arrays = [device(cn(rng, *shape)) for shape in [(6,), (3, 6), (4, 3), (3, 3, 3)]]
    single, users = tr.Beams(*arrays), tr.Beams(*arrays, True, WEIGHTS)
    for end, E, variance in zip(ENDS, through(channels, single), noise, strict=True):
        E = E / np.sqrt(variance)[:, None, None]
        expected = np.log2(np.linalg.det(np.eye(E.shape[1]) + E @ E.conj().mT).real)
        assert_close(tr.achievable_rate(channels, single, noise)[end], expected)
        sinr = np.zeros((3, 3))
        for run, l in np.ndindex(3, 3):
            others = np.delete(E[run], l, 1)
            if end == "downlink":
                sinr[run, l] = abs(E[run, l, l]) ** 2 / (1 + (abs(others[l]) ** 2).sum())
            else:
                own, clutter = E[run, :, l], np.eye(4) + others @ others.conj().T
                sinr[run, l] = np.vdot(own, np.linalg.solve(clutter, own)).real
        assert_close(tr.achievable_rate(channels, users, noise, True)[end], np.log2(1 + sinr))
        assert_close(tr.achievable_rate(channels, users, noise)[end], np.log2(1 + sinr) @ WEIGHTS)


@pytest.mark.parametrize("direct_db", [None, 0])
@pytest.mark.parametrize("multiuser", [False, True])
def test_one_antenna_at_each_end_has_a_closed_form(precision, direct_db, multiuser):
    channels, noise = link(1, 1, 12, direct_db=direct_db, path_loss_db=90)
    found = rates(channels, noise, power=(2, 0.5), multiuser=multiuser)
    for rate, (H, G, D), variance, power in zip(
        found, peers.directions(on_host(channels)), noise, (2, 0.5), strict=True
    ):
        amplitude = abs(H * G).sum((1, 2)) + abs(D[:, 0, 0])
        assert_close(rate, np.log2(1 + power * amplitude**2 / variance), 1e-5)


@pytest.mark.parametrize("sizes", [(4, 3, 6), (2, 5, 9)])
def test_the_rate_is_that_of_scipy_at_physical_scale(precision, sizes):
    channels, noise = link(*sizes, path_loss_db=90)
    before = host(channels.H_d).copy()
    beams = tr.beamform(channels, noise)
    assert host(beams.converged).all()
    assert beams.ris_uplink.dtype == beams.precoder_downlink.dtype == channels.H_d.dtype
    np.testing.assert_array_equal(host(channels.H_d), before)
    np.testing.assert_allclose(abs(host(beams.ris_downlink)), 1, 1e-6)
    found = tr.achievable_rate(channels, beams, noise)
    for end, arrays, variances in zip(
        ENDS, peers.directions(on_host(channels)), noise, strict=True
    ):
        best = [peers.single_user(*problem) for problem in zip(*arrays, variances, strict=True)]
        assert host(found[end]) == pytest.approx(best, rel=2e-3)
        assert (np.linalg.norm(host(getattr(beams, f"precoder_{end}")), axis=(1, 2)) <= 1).all()


def test_users_reach_the_rate_of_scipy_within_their_power(backend):
    channels, noise = link()
    beams = tr.beamform(channels, noise, (1, 6), multiuser=True, weights=WEIGHTS)
    problems = zip(*peers.directions(on_host(channels))[0], noise[0], strict=True)
    best = np.array([peers.downlink_users(*problem, np.array(WEIGHTS)) for problem in problems])
    assert (host(tr.achievable_rate(channels, beams, noise)["downlink"]) > 0.999 * best).all()
    assert (np.linalg.norm(host(beams.precoder_downlink), axis=(1, 2)) <= 1).all()
    assert (abs(host(beams.precoder_uplink)) ** 2 <= 2 * np.eye(3)).all()


def test_a_user_without_weight_gets_no_power():
    channels, noise = link()
    beams = tr.beamform(channels, noise, multiuser=True, weights=[1, 0, 1])
    assert (tr.achievable_rate(channels, beams, noise, True)["downlink"][:, 1] < 1e-3).all()


def test_a_shared_surface_maximises_the_sum(backend):
    channels, noise = link()
    shared, separate = (tr.beamform(channels, noise, surface=x) for x in ("shared", "separate"))
    assert_close(shared.ris_downlink, shared.ris_uplink, 0)
    total = rates(channels, noise, surface="shared").sum(0)
    assert (total < rates(channels, noise).sum(0)).all()
    for s in (host(separate.ris_downlink), host(separate.ris_uplink)):
        for run in range(3):
            both = zip(peers.directions(on_host(channels)), noise, strict=True)
            other = [(D[run] + H[run] * s[run] @ G[run].T) / v[run] ** 0.5 for (H, G, D), v in both]
            assert total[run] > sum(peers.capacity(A)[0] for A in other)


@pytest.mark.parametrize("direct_db", [None, 0])
def test_one_bit_matches_an_exhaustive_search(backend, direct_db):
    channels, noise = link(3, 2, 8, 6, direct_db)
    beams = tr.beamform(channels, noise, bits=1)
    np.testing.assert_allclose(host(beams.ris_uplink) ** 2, 1, atol=1e-12)
    signs = np.array(list(itertools.product((1, -1), repeat=8)))
    best = [
        max(peers.capacity((D + H * s @ G.T) / variance**0.5)[0] for s in signs)
        for H, G, D, variance in zip(*peers.directions(on_host(channels))[1], noise[1], strict=True)
    ]
    assert_close(tr.achievable_rate(channels, beams, noise)["uplink"], np.array(best), 1e-9)


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"surface": "shared"}, {"multiuser": True}])
def test_a_grid_is_never_worse_than_rounding(bits, options):
    (channels, noise), unit = link(N=12, batch=5), 2 * np.pi / 2**bits
    beams, grid = (tr.beamform(channels, noise, bits=b, **options) for b in (None, bits))
    np.testing.assert_allclose(grid.ris_downlink**2**bits, 1, atol=1e-9)
    fixed = {}
    for (H, G, D), end in zip(peers.directions(channels), ENDS, strict=True):
        s = np.exp(1j * unit * np.round(np.angle(getattr(beams, f"ris_{end}")) / unit))
        fixed |= {f"D_{end[0]}": D + H * s[:, None] @ G.mT, f"H_{end[0]}": 0 * H}
    rounded = rates(dataclasses.replace(channels, **fixed), noise, **options).sum(0)
    found = sum(tr.achievable_rate(channels, grid, noise).values())
    assert (found >= rounded * (1 - 1e-6)).all()
    assert found.mean() > rounded.mean()


@pytest.mark.parametrize("snr_db", [-120, -30, 60, 250])
@pytest.mark.parametrize("multiuser", [False, True])
def test_any_snr_converges(snr_db, multiuser):
    channels, noise = link()
    beams = tr.beamform(channels, noise, (10 ** (snr_db / 10),) * 2, multiuser=multiuser)
    assert beams.converged.all()
    power = np.linalg.norm(beams.precoder_downlink, axis=(1, 2)) ** 2
    assert power == pytest.approx(10 ** (snr_db / 10), rel=1e-3)


def test_problems_do_not_depend_on_their_batch_and_may_be_empty():
    channels, _ = link(batch=(2, 2))
    dead = dataclasses.replace(channels, H_d=0 * channels.H_d, D_d=None)
    found = rates(dead, (1, np.array([[1, 2], [3, 4]])))
    assert (found[0] == 0).all()
    assert_close(found[1, 1, 0], rates(channels[1, 0], (1, 3))[1], 1e-9)
    assert (rates(channels, (1, 1), power=(1, 0), multiuser=True)[1] == 0).all()


def estimated(stated=True, **options):
    channels, noise = link(**options)
    capture = tr.simulate(channels, tr.design_protocol(4, 3, 6, n_blocks=32, direct=True), 30, 0)
    variances = capture.noise_variance if stated else None
    return channels, noise, tr.estimate(capture.received, capture.protocol, "ml", variances)


@pytest.mark.parametrize("options", [{}, {"surface": "shared"}, {"multiuser": True}, {"bits": 2}])
def test_no_ambiguity_of_an_estimate_changes_a_rate(options):
    (channels, noise, result), rng = estimated(), np.random.default_rng(1)
    x, turn, (down, up) = result.channels, np.exp(7j * rng.random((3, 1))), cn(rng, 2, 6)
    other = tr.Channels(
        x.H_d * down,
        x.G_d / down * turn,
        x.H_u * up,
        x.G_u / up / turn,
        x.D_d * turn.T,
        x.D_u / turn.T,
    )
    one, two = (
        tr.achievable_rate(channels, tr.beamform(y, noise, **options), noise)
        for y in (result, dataclasses.replace(result, channels=other))
    )
    for end in ENDS:
        assert_close(one[end], two[end], 1e-4)


@pytest.mark.parametrize("stated", [True, False])
def test_a_sounding_brings_the_uplink_back(precision, stated):
    channels, noise, result = estimated(stated, path_loss_db=70)
    best, beams = rates(channels, noise), tr.beamform(result, noise)
    assert beams.gains_resolved == stated
    assert not (host(beams.precoder_uplink) * (1 - np.eye(3))).any()
    assert (host(tr.achievable_rate(channels, beams, noise)["uplink"]) < 0.99 * best[1]).all()

    result = tr.calibrate(result, tr.simulate_sounding(channels, beams.ris_uplink, 30, 0))
    assert result.ambiguities[1].startswith("nothing")
    for name in ("cascade_d", "cascade_u", "D_d", "D_u"):
        assert_close(getattr(result.channels, name), getattr(channels, name), 0.1)
    found = tr.achievable_rate(channels, tr.beamform(result, noise), noise)
    assert all(
        host(found[end]).mean() > 0.997 * x.mean() for end, x in zip(ENDS, best, strict=True)
    )


def test_calibration_makes_the_downlink_noise_physical():
    channels = tr.rayleigh_channels(random_state=0)
    channels = dataclasses.replace(channels, G_d=30 * channels.G_d)
    capture = tr.simulate(channels, tr.design_protocol(), 20, 0)
    result = tr.estimate(capture.received, capture.protocol)
    result = tr.calibrate(result, tr.simulate_sounding(channels, None, 30, 0))
    assert result.noise_variance[0] == pytest.approx(capture.noise_variance[0], rel=0.1)


def test_a_sounding_that_cannot_determine_the_gains_is_named():
    channels, noise, result = estimated()
    with pytest.warns(tr.ConvergenceWarning, match="3 of 3 .*sounding cannot determine"):
        weak = tr.calibrate(result, tr.simulate_sounding(channels, None, -30, 0))
    assert (weak.status == tr.Status.UNCALIBRATED).all()
    assert not quietly(tr.beamform, weak, noise).converged.any()
    for pilots, message in [(np.eye(3, 2), "antenna sent nothing"), (np.eye(2), "L=3")]:
        with pytest.raises(ValueError, match=message):
            tr.calibrate(result, tr.Sounding(np.ones((4, 2)), pilots, np.ones(6)))
    # Through a channel of rank one, the same pilots on every antenna show a single sum.
    H = np.ones((4, 1)) * result.channels.H_u[:, :1]
    flat = dataclasses.replace(result.channels, H_u=H, D_u=None)
    sounding = tr.simulate_sounding(flat, pilots=np.ones((3, 3)))
    found = quietly(tr.calibrate, dataclasses.replace(result, channels=flat), sounding)
    assert (found.status == tr.Status.UNCALIBRATED).all()


def test_a_failed_estimate_is_flagged(backend):
    channels, _ = link(direct_db=None)
    capture = tr.simulate(channels, tr.design_protocol(4, 3, 6), 20, 0)
    result = quietly(
        tr.estimate,
        capture.received * device(np.eye(3)[1])[:, None, None, None, None],
        capture.protocol,
    )
    with pytest.warns(tr.ConvergenceWarning, match="2 of 3 .*estimate did not converge"):
        beams = tr.beamform(result, (1, 1))
    assert host(beams.converged).tolist() == [False, True, False]
    assert "estimate did not converge" in beams.reason[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": (1, -1)}, "uplink power must be .* not negative"),
        ({"power": 1}, "power must be a .* pair"),
        ({"noise_variance": (0, 1)}, "above zero"),
        ({"weights": WEIGHTS}, "for multiuser=True"),
        ({"multiuser": True, "weights": [1, 1]}, "L = 3 users"),
        ({"multiuser": True, "weights": [1, -1, 1]}, "not negative"),
        ({"multiuser": True, "weights": [0, 0, 0]}, "all be zero"),
        ({"surface": "shard"}, "Did you mean 'shared'"),
        ({"bits": 0}, "at least 1"),
        ({"channels_or_estimate": np.ones((4, 6))}, "Channels or an Estimate"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tr.beamform(**{"channels_or_estimate": link()[0], "noise_variance": (1, 1)} | options)


def test_beams_of_other_sizes_are_named():
    with pytest.raises(ValueError, match=r"ris_downlink .* need N = 7"):
        tr.achievable_rate(link(N=7)[0], tr.beamform(link()[0], (1, 1)), (1, 1))


@pytest.mark.torch
@pytest.mark.parametrize("multiuser", [False, True])
def test_the_rate_is_differentiable(torch, multiuser):
    rng = np.random.default_rng(0)
    shapes = [(3, 4), (2, 4)] * 2 + [(3, 2), (4,), (3, 2), (2, 2)]

    def rate(*x):
        channels = tr.Channels(**dict(zip((*MATRICES, "D_d"), x[:5], strict=True)))
        beams = tr.Beams(x[5], x[5], x[6], x[7], multiuser)
        return tuple(tr.achievable_rate(channels, beams, (2, 3)).values())

    assert torch.autograd.gradcheck(rate, [device(cn(rng, *s)).requires_grad_() for s in shapes])
