"""Kernels that measure and remove the time shift of an event against a given reference."""
