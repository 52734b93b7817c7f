"""Measurements behind the docs: `python -m benchmarks` for speed and accuracy, `benchmarks.learning` for agents."""
