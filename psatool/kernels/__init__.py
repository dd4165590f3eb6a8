"""Numba kernels: arrays in, arrays out. Times are in samples."""
