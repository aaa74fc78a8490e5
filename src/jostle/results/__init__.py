"""Storing, reading and showing results."""
