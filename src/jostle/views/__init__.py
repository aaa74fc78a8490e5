"""Showing a run: pictures of its particles, the HTML report and notebook displays."""
