"""Kernels of the simulator: geometry, fields, drift and induced charge."""
