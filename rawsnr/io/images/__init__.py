"""Magnitude image runs and masks, in any format that nibabel reads."""
