"""One decoder for the Llama and Qwen families. It knows nothing of agents."""
