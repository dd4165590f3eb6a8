"""Separate two pulses in one trace, event by event. Start reading at `separate`.

docs/pile-up.md describes the steps. `benchmarks/tune.py --pile-up` measures what the constants cost
and gain.
"""
