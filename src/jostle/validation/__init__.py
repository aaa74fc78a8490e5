"""Experiments with known answers: the figures of the five papers, and checks of our own."""
