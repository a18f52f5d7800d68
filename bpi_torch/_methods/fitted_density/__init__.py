"""What a learned density misses, as the neighbours see it."""
