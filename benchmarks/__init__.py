"""Timings. Run `python -m benchmarks [PART...]`; docs/reference has the results."""
