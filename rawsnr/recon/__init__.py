"""Lines to channel images, by linear operators that know what they do to noise.

Channel images are (voxel, channel) complex64, with voxels in (read, phase) order. The transform
is centred at N // 2 and unitary on the fully sampled grid.
"""
