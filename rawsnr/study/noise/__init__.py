"""Which noise serves a run, scaled to its lines and checked against them."""
