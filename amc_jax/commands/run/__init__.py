"""What the commands share: a run's inputs, its workers, Ray and its devices."""
