"""Metrics, sweeps and figures. Import them from ``tucker_ris``."""
