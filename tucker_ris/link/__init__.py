"""The protocol, channel models, simulation and filtering. Import them from ``tucker_ris``."""
