"""The particle filter. It knows only the environment, policy and value protocols."""
