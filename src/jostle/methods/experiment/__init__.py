"""Runs with actions, laws or formulas, under any method."""
