"""Environments from public packages, each with a scripted stand-in. For benchmarks only."""
