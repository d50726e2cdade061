"""Pulseq scans, whose headers describe nothing: their lines are placed by the sequence."""
