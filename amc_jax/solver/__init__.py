"""`Solver`, and the method `auto`: retrying that learns to steer from its own attempts."""
