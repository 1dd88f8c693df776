"""A chat server's address and connections, and what to do when it refuses a request."""
