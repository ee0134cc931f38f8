"""Estimators, the bound and identifiability. Import them from ``tucker_ris``."""
