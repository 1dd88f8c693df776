"""Giving up an attempt when a fresh one promises more for its cost. `rule.py` decides."""
