"""Using a value model: how a state becomes text, tokens and a number."""
