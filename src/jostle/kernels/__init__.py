"""Compiled parts that the methods share. Not public."""
