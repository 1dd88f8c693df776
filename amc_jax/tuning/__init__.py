"""Trains an adapter for a local policy, on the value trainer's steps and feed."""
