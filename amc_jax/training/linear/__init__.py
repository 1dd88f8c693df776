"""Fitting the linear value model."""
