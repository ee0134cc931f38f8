"""A small study, for the tests of sweeps and of the command."""

import numpy as np

import tucker_ris as tr

SMALL = {"n_bs": 3, "n_ut": 2, "n_ris": 4}


def run(estimators=("ml", "fdd_ls_krf_awgn"), **options):
    defaults = {"snr_db": [10, 20], "protocol": SMALL, "n_runs": 7, "n_jobs": 1, "progress": False}
    return tr.sweep(estimators, **defaults | options)


def assert_same(study, other, tol=1e-7):
    np.testing.assert_allclose(study.nmse, other.nmse, rtol=tol)
    np.testing.assert_allclose(study.bound, other.bound, rtol=tol)
    np.testing.assert_array_equal(study.converged, other.converged)


EXPERIMENT = """# Étude
estimators = ["ml", "fdd_ls_krf_awgn"]
snr_db = [10, 20]
n_runs = {n_runs}
chunk_size = 2
n_jobs = {n_jobs}

[protocol]
n_bs = 3
n_ut = 2
n_ris = 4
"""
