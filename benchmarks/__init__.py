"""Timings. Run `python -m benchmarks [PART...]`; docs/performance.md has the results."""
