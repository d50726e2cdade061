"""Thermal noise: its covariance, spectrum and whitening.

Covariance always means Ψ = E[n nᴴ], so the real part of channel i has the variance Ψᵢᵢ/2.
"""

from rawsnr.noise.covariance import correlation, noise_covariance, whitening_matrix

__all__ = ["correlation", "noise_covariance", "whitening_matrix"]
