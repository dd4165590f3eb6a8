"""Preprocessing: finds each event's status, hit segments, noise and t0 in its raw samples."""
