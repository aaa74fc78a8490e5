"""Reactions of species and of sites."""
