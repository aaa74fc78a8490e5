"""Smoldyn's configuration files. `source.py` is all that must be loaded to recognise one."""
