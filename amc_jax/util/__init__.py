"""Threads, signals, imports, files and other tools that know nothing of agents."""
