"""The loopback server that an agent talks to, in each wire format that it may speak."""
