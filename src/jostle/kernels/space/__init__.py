"""The box, its regions and crowders, and the particles in it."""
