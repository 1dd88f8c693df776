"""Trajectories from files that other programs wrote."""
