"""Potentials, and their forces."""
