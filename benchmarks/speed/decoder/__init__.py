"""Training and scoring, timed beside transformers with PEFT, on a CPU or one accelerator."""
