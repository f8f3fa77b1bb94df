"""Solvers on NumPy and Numba: one algorithm a file, one `Solution` for all."""
