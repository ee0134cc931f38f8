"""
A study on Dask
===============

How does a study move to a cluster? By one setting. This cluster is on the local
machine, and needs the ``dask`` extra; for a real one, pass its scheduler's
address. The figure shows how the error grows with the surface when the number
of blocks stays the same.
"""

import matplotlib.pyplot as plt
from distributed import LocalCluster

import tucker_ris as tr

if __name__ == "__main__":  # The cluster's processes import this file.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        study = tr.sweep(
            ["ml", "fdd_ls_krf_awgn"],
            snr_db=20,
            protocol={"n_ris": [4, 8, 12, 16], "n_blocks": 64},
            n_runs=10,
            scheduler=cluster.scheduler_address,
            progress=False,
        )
    study.plot(figure=plt.figure())
    plt.show()
