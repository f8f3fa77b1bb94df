"""The physical model: surface, codebook, scenario and channels. NumPy only."""
