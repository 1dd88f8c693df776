"""Policies that cost money: an OpenAI-compatible endpoint, or a user's own function."""
