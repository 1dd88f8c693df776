"""Fitting a probe: its head on frozen features, and then adapters under that head."""
