"""Value models: how a state becomes text, tokens and a number, and how they are trained."""
