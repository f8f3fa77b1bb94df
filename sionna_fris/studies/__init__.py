"""Sweeps that resume, their tables and figures, and the paper's studies."""
