"""Dead elements that are found, and healthy ones that are named, a section of ``accuracy.py``."""

from functools import partial

import numpy as np
from helpers import cn, db, find_channels, quietly
from timing import verdict

import tucker_ris as tr

SEED, RUNS = 9100, 20
SHAPE, N, N_DEAD, SNR_DB = (16, 16), 256, 6, 20
FREQUENCIES = 312.5e3 * np.r_[-26:0, 1:27]


def room(seed, spread, frequencies=FREQUENCIES):
    """Every element fades by itself, which makes a fade most like a dead element."""
    x = tr.delay_line_channels(
        1, 1, N, frequencies=frequencies, delay_spread=spread, random_state=seed
    )
    return x.cascade_u[:, 0]


def one_pair(name, seed):
    """One antenna pair of a stored set, on one frequency."""
    cascades = find_channels(name).cascade_u.reshape(-1, 1, N)
    return cascades[seed * 7 % len(cascades)]


def run(cascade, seed, reading):
    K = 2048 if reading == "power" else 1024
    rng, patterns = np.random.default_rng(seed), tr.design_patterns(N, K, random_state=seed)
    dead = rng.permutation(N) < N_DEAD
    signs = np.where(dead, rng.choice([-1, 1], N), 2 * patterns - 1)  # Stuck in either state.
    F, cascade = len(cascade), cascade / np.mean((abs(cascade) ** 2).sum(1)) ** 0.5
    direct = 3 * np.exp(-2j * np.pi * (rng.random() + 20e-9 * FREQUENCIES[:F, None]))
    received = direct + cascade @ signs.T + 10 ** (-SNR_DB / 20) * cn(rng, F, K)
    if reading == "random phase":
        received = received * np.exp(2j * np.pi * rng.random(K))
    if reading == "power":
        dbm = db((abs(received) ** 2).mean(0)) - 60
        fit = quietly(tr.estimate_from_power, dbm, patterns, surface_shape=SHAPE)
    else:
        samples, band = (received[:, None, None], FREQUENCIES) if F > 1 else (received[None], None)
        fit = quietly(tr.estimate_one_way, samples, patterns, frequencies=band, surface_shape=SHAPE)
    return (fit.dead_elements & dead).sum(), (fit.dead_elements & ~dead).sum()


def dead_elements():
    cases = {
        "spreads of 30 and 60 ns": (lambda seed: room(seed, (30e-9, 60e-9)), "complex"),
        "the same, random phases": (lambda seed: room(seed, (30e-9, 60e-9)), "random phase"),
        "that band, power alone": (lambda seed: room(seed, (30e-9, 60e-9)), "power"),
        "spreads of 10 ns": (lambda seed: room(seed, 10e-9), "complex"),
        "one frequency, Rayleigh": (lambda seed: room(seed, 0, FREQUENCIES[:1]), "complex"),
    }
    if find_channels("cdl_d_los_256") is not None:
        cases["one frequency, CDL-C"] = partial(one_pair, "cdl_c_nlos_256"), "complex"
        cases["one frequency, CDL-D"] = partial(one_pair, "cdl_d_los_256"), "complex"
        cases["CDL-D, power alone"] = partial(one_pair, "cdl_d_los_256"), "power"
    for at, (name, (draw, reading)) in enumerate(cases.items()):
        found, named = np.transpose([run(draw(x), x, reading) for x in range(SEED, SEED + RUNS)])
        share = np.mean((found == N_DEAD) & (named <= 1))
        print(
            f"{name:24}: found {found.sum()} of {N_DEAD * RUNS}; named {named.sum()} of "
            f"{(N - N_DEAD) * RUNS} healthy ones, at most {named.max()} in a run; all six and at "
            f"most one more in {share:.0%}" + f" ({verdict(share, 0.9)})" * (at < 2)
        )


SECTIONS = (dead_elements,)
