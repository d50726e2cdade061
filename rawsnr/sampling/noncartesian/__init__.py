"""Series whose readouts follow a trajectory: their plan, density weights and gradient delay."""
