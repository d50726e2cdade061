"""What the maps mean: what limits a run, signal levels, PNC and the parts of the variance."""
