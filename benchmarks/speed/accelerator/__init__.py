"""Benchmarks for GPUs and TPUs: `timed` runs on one, and `compiled` needs none."""
