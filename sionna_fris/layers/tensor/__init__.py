"""The solvers in tensor operations alone, for XLA and accelerators."""
