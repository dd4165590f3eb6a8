"""GRETA's messages: waveforms in, hits out."""
