"""AGATA's ROOT trees: traces in, hits out."""
