"""Open a study, split it into tasks, stream them, and assemble the maps."""
