"""The continuous fit of interaction points ("hits"). Start reading at `decompose`.

The thresholds trade position error against time; `benchmarks/tune.py` measures both for any of
them.
"""
