"""Parallel imaging and multiband. Each ends as one matrix per voxel, so noise stays exact."""
