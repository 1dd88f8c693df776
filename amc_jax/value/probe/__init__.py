"""A pretrained backbone that reads one step at a time, under a fitted head."""
