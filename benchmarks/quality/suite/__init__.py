"""The benchmark of agents that err as language models do, and of their rival."""
