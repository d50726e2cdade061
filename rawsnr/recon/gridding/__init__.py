"""Channel images of spokes, spirals and other readouts that lie on no Cartesian grid."""
