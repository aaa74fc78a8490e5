"""Multi-site molecules and their rules, as tables."""
