"""How close training gets to the true value, beside the authors' recipe."""
