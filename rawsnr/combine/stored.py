"""Weights for a whole scan, and their file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rawsnr.combine.combiner import KINDS
from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.archive import read_archive

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Weights:
    """Weights that `combine=` accepts.

    Attributes
    ----------
    values : (read, phase, slice, channel)
    kind : str
        "complex" gives |wᴴx|, and "magnitude" Σ wᵢ|xᵢ|.
    labels
        Channel labels, by which the weights are matched to another run; may be empty.
    affine
        Of the grid on which they were found, if it is known.
    fitted_to, response_kept
        From `weights`: a digest of the run's samples, and the share of a response in that run that
        they keep. `recon` warns by them when it is given the same run.
    """

    values: np.ndarray
    kind: str = "complex"
    labels: tuple[str, ...] = ()
    affine: np.ndarray | None = None
    fitted_to: str = ""
    response_kept: float = np.nan

    def __post_init__(self) -> None:
        require(self.kind in KINDS[2:], f"Weights are complex or magnitude, not {self.kind!r}.")
        require(
            self.values.dtype.kind in "iufc" and np.isfinite(self.values).all(),
            "Weights must be finite numbers.",
        )

    def __repr__(self) -> str:
        *voxels, channels = np.atleast_1d(self.values).shape
        where = f"{'×'.join(map(str, voxels))} voxels" if voxels else "all voxels"
        return f"<Weights: {self.kind}, {channels} channels, {where}>"

    def save(self, path: PathLike) -> None:
        dtype = np.complex64 if self.kind == "complex" else np.float32
        with Path(path).open("wb") as file:
            np.savez(
                file,
                format=FORMAT,
                weights=self.values.astype(dtype),
                kind=self.kind,
                labels=np.array(self.labels, str),
                affine=np.full((4, 4), np.nan) if self.affine is None else self.affine,
                fitted_to=self.fitted_to,
                response_kept=self.response_kept,
            )


def load_weights(path: PathLike) -> Weights:
    """Read a file that `rawsnr weights` or `Weights.save` wrote."""
    arrays = read_archive(path, "a weights file", FORMAT, {"weights", "kind", "labels", "affine"})
    affine, labels = arrays["affine"], arrays["labels"]
    kept = np.asarray(arrays.get("response_kept", np.nan))  # releases up to 0.2.0 wrote none
    require(
        affine.shape == (4, 4)
        and affine.dtype.kind in "if"
        and labels.ndim == 1
        and kept.shape == ()
        and kept.dtype.kind == "f",
        f"{path} is damaged. Write it again with `rawsnr weights`.",
    )
    known = affine if np.isfinite(affine).all() else None
    kind, fitted_to = str(arrays["kind"]), str(arrays.get("fitted_to", ""))
    return Weights(arrays["weights"], kind, tuple(map(str, labels)), known, fitted_to, float(kept))
