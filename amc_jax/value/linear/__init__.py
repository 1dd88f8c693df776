"""The linear value model, which weighs words and phrases."""
