"""A folder that each copy of an agent gets for itself."""
