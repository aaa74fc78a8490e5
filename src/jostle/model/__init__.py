"""What the user means: validated, immutable, free of any method."""
