"""Compiling, caching, threads, vectors and random numbers."""
