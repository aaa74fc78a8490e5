"""The sampling loop, and what is built on it."""
