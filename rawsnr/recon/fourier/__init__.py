"""Channel images from lines on a Cartesian grid, also those of EPI and of slabs."""
