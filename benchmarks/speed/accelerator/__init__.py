"""What can be known of an accelerator without one: compiled programs, and counts of work."""
