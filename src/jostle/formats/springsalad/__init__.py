"""SpringSaLaD's model files."""
