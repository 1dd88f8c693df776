"""Tasks solved and tokens spent, beside the best plain alternative."""
