"""Find, once for each series, what its unfolding and its virtual channels need."""
