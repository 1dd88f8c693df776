"""Environments. Each keeps its own prompt, action parsing, reward scale and task list."""
