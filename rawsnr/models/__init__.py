"""Noise models: arrays in, numbers out."""

from typing import TYPE_CHECKING

from rawsnr.runtime.lazy import lazy_attributes

if TYPE_CHECKING:
    from rawsnr.models.fit import ModelFit, fit_model, model_tsnr
    from rawsnr.models.variance import split_variance
    from rawsnr.models.voxelwise import fit_voxels

__all__ = ["ModelFit", "fit_model", "fit_voxels", "model_tsnr", "split_variance"]

__getattr__, __dir__ = lazy_attributes(__name__)
