"""Readers of chat messages, replies and providers' responses."""
