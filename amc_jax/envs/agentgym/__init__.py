"""Clients for AgentGym's HTTP servers."""
