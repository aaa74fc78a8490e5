"""BNGL, through BioNetGen's own reader."""
