"""Benchmarks. Speed and memory are ratios within one run, so that they carry across machines."""
