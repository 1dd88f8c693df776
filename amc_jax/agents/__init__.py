"""An unmodified agent as an environment: it talks to a loopback endpoint, which we answer."""
