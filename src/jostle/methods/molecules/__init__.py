"""Multi-site molecules as particles with bonded potentials, for `soft` and `mc`."""
