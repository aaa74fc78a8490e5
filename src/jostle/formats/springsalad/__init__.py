"""SpringSaLaD's model files and result folders."""
