"""Sharing out work: to this process, to others on this machine, or to a cluster."""
