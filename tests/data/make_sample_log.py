"""Simulate ``docs/sample_log.csv``: the powers through a one-bit surface of 8 x 8 elements."""

from pathlib import Path

import numpy as np

import tucker_ris as tr

RNG = np.random.default_rng(0)
ROWS, COLUMNS = np.divmod(np.arange(64), 8)
SCATTER = 0.15 * (RNG.normal(size=64) + 1j * RNG.normal(size=64))
CASCADE = 6e-6 * (np.exp(2j * np.pi * (0.06 * ROWS + 0.21 * COLUMNS)) + SCATTER)
DIRECT, STUCK = 8e-5, 21


def power_dbm(patterns):
    signs = np.where(np.arange(64) == STUCK, 1, 1 - 2 * np.asarray(patterns))
    return 10 * np.log10(abs(DIRECT + signs @ CASCADE) ** 2) + 30


if __name__ == "__main__":
    patterns = tr.design_patterns((8, 8))
    readings = power_dbm(patterns) + 0.3 * RNG.normal(size=len(patterns))
    rows = (
        f"0x{np.packbits(pattern).tobytes().hex()},{reading:.1f}\n"
        for pattern, reading in zip(patterns, readings, strict=True)
    )
    path = Path(__file__).parents[2] / "docs" / "sample_log.csv"
    path.write_text("pattern,power_dbm\n" + "".join(rows))
