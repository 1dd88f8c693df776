"""Training value models: examples, batches, losses, the step, the trainer and its advice."""
