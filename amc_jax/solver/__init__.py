"""`Solver`, and the method `auto`: a search that learns from its own attempts. See `decision`."""
