"""Check intervals, tests and efficiency by simulation: ``python -m benchmarks.coverage``."""
