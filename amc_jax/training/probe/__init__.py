"""Fitting a probe: a head on the frozen features of single steps."""
