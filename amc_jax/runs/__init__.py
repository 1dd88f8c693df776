"""Collecting, training and evaluating in a run folder. This layer reads the whole config."""
