"""Checks of whether an environment or an agent can be replayed and forked."""
