"""Finding the particles that are near each other."""
