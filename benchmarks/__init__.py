"""Run `python -m benchmarks [PART...]`. docs/performance.md and docs/skill.md have the results."""
