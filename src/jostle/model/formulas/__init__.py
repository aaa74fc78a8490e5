"""Formulas: read into trees, checked, and worked out. None is ever run as Python."""
