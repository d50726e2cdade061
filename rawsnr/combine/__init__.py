"""Coil combination: weights, and the kernels that apply them. The last axis is the channel."""

from rawsnr.combine.kernels import root_sum_of_squares, weighted_magnitude
from rawsnr.combine.stored import Weights, load_weights

__all__ = ["Weights", "load_weights", "root_sum_of_squares", "weighted_magnitude"]
