"""A noise measurement, and its `noise.npz` file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.results.archive import read_archive
from rawsnr.io.results.stored_warnings import restored_warnings
from rawsnr.noise.covariance import correlation, is_covariance, whitening_matrix
from rawsnr.noise.spectrum import FREQUENCIES, typical_filter
from rawsnr.noise.tilt import tilt_at, tilt_of_filter
from rawsnr.warning import WarningRecord

FORMAT = 1
EXACT = 2**50  # the sample count of a covariance that was given


@dataclass(frozen=True, eq=False)
class NoiseModel:
    covariance: np.ndarray  # of raw samples at `dwell_us`, over the whole band
    labels: tuple[str, ...]
    dwell_us: float  # 0 if unknown
    bandwidth: float
    filter_shape: np.ndarray  # at FREQUENCIES; 1 over the central half
    n_samples: int
    line_samples: int
    source: str
    dwell_origin: str
    bandwidth_origin: str
    warnings: tuple[WarningRecord, ...] = ()
    dwell_assumed: bool = False
    tilt: np.ndarray | None = None  # a factor on the power at FREQUENCIES; None if it is symmetric
    estimate_uncertainty: float | None = None  # of SNR₀, if it was estimated from image lines

    @property
    def n_channels(self) -> int:
        return len(self.covariance)

    @property
    def is_estimated(self) -> bool:
        return self.estimate_uncertainty is not None

    @property
    def uncertainty(self) -> float:
        """The relative standard error that this noise gives SNR₀."""
        return self.estimate_uncertainty or self._sd_uncertainty

    @property
    def _sd_uncertainty(self) -> float:
        return float(0.5 / np.sqrt(self.n_samples * min(self.bandwidth, 1)))

    @property
    def whitening_bias(self) -> float:
        """By how much whitening with this estimate overstates the optimal SNR."""
        return self.n_samples / (self.n_samples - self.n_channels)

    def density(self, n_samples: int) -> np.ndarray:
        """Noise power per FFT bin of a line, relative to a sample's variance, before any tilt."""
        shape = np.interp(np.fft.fftfreq(n_samples), FREQUENCIES, self.filter_shape, period=1)
        return np.where(np.abs(np.fft.fftfreq(n_samples)) <= 0.25, 1, shape) / self.bandwidth

    def tilt_over(self, n_samples: int, band_ratio: float) -> np.ndarray:
        """The tilt per FFT bin of a line in time order, whose band is `band_ratio` of this one."""
        if self.tilt is None:
            return np.ones(n_samples)
        return tilt_at(self.tilt, np.fft.fftfreq(n_samples) * band_ratio)

    def overridden(self, dwell_us: float | None, bandwidth: float | None) -> "NoiseModel":
        model = self
        if dwell_us is not None:
            require(0 < dwell_us < 1e5, f"--noise-dwell is in µs and cannot be {dwell_us}.")
            model = replace(
                model, dwell_us=dwell_us, dwell_origin="given by the user", dwell_assumed=False
            )
        if bandwidth is not None:
            require(
                0.1 <= bandwidth <= 1.5,
                f"--noise-bandwidth is a fraction of the band, such as 0.79, not {bandwidth}.",
            )
            shape, origin = typical_filter(bandwidth), "given by the user"
            model = replace(
                model,
                bandwidth=bandwidth,
                filter_shape=shape,
                bandwidth_origin=origin,
                dwell_assumed=False,
            )
        return model

    def matched(self, name: str, n_channels: int, labels: Sequence[str]) -> "NoiseModel":
        """The model in a scan's channel order."""
        require(
            self.n_channels == n_channels,
            f"{self.source} has {self.n_channels} channels, but {name} has {n_channels}. Use a "
            "noise scan with the same channel count, taken with the same coil elements.",
        )
        order = channel_order(self.labels, labels, self.source, name)
        if order is None:
            return self
        return replace(self, covariance=self.covariance[np.ix_(order, order)], labels=tuple(labels))

    def summary(self) -> dict[str, object]:
        pairs = np.abs(correlation(self.covariance))[np.triu_indices(self.n_channels, 1)]
        return {
            "source": self.source,
            "channels": self.n_channels,
            "samples": None if self.n_samples == EXACT else self.n_samples,
            "dwell_us": self.dwell_us or None,
            "dwell_origin": self.dwell_origin,
            "bandwidth": self.bandwidth,
            "bandwidth_origin": self.bandwidth_origin,
            "tilt": float(np.divide(*self.tilt_over(4, 1)[[1, 3]])),
            "b": None,
            "mean_correlation": pairs.mean() if len(pairs) else None,
            "max_correlation": pairs.max() if len(pairs) else None,
            "sd_uncertainty": self._sd_uncertainty,
            "whitening_bias": self.whitening_bias,
            "estimated": self.is_estimated,
            "uncertainty": None if self.n_samples == EXACT else self.uncertainty,
        }

    def save(self, path: Path) -> None:
        np.savez(
            path,
            format=FORMAT,
            covariance=self.covariance,
            whitener=whitening_matrix(self.covariance),
            labels=np.array(self.labels, str),
            dwell_us=self.dwell_us,
            bandwidth=self.bandwidth,
            filter_shape=self.filter_shape,
            tilt=np.ones(len(FREQUENCIES)) if self.tilt is None else self.tilt,
            estimate_uncertainty=self.estimate_uncertainty or 0.0,
            samples=self.n_samples,
            line_samples=self.line_samples,
            dwell_origin=self.dwell_origin,
            bandwidth_origin=self.bandwidth_origin,
            warnings=np.array([warning.text for warning in self.warnings], str),
            warning_kinds=np.array([warning.kind.name for warning in self.warnings], str),
        )


def channel_order(
    stored: Sequence[str], wanted: Sequence[str], source: str, name: str
) -> list[int] | None:
    """Where each wanted channel is among the stored ones; None if their order has to do."""
    if not stored or not wanted or tuple(stored) == tuple(wanted):
        return None
    # Converters spell the coil's part of a label in different ways; the element's name stays.
    for key in (str, lambda label: label.rpartition(":")[2]):
        have, need = [key(label) for label in stored], [key(label) for label in wanted]
        if len(set(have)) == len(have) and set(have) == set(need):
            return [have.index(label) for label in need]
    different = ", ".join(sorted(set(wanted) - set(stored))[:4]) or "their order"
    raise RawSnrError(
        f"{source} and {name} have different channel labels ({different}), so their channels "
        "cannot be matched. Use data taken with the same coil elements."
    )


def load_noise(path: PathLike) -> NoiseModel:
    numbers = {"dwell_us", "bandwidth", "samples", "line_samples"}
    texts = {"labels", "dwell_origin", "bandwidth_origin", "warnings"}
    keys = numbers | texts | {"covariance", "filter_shape"}
    arrays = read_archive(path, "a noise.npz", FORMAT, keys)
    try:
        shape = arrays["filter_shape"].astype(float).reshape(FREQUENCIES.shape)
        tilt: np.ndarray | None
        if "tilt" in arrays:
            tilt = arrays["tilt"].astype(float).reshape(FREQUENCIES.shape)
        elif (tilt := tilt_of_filter(shape)) is not None:
            shape = np.where(np.abs(FREQUENCIES) < 0.25, 1, shape / tilt)
        warning_texts = list(map(str, arrays["warnings"]))
        warning_kinds = list(map(str, arrays.get("warning_kinds", ())))
        model = NoiseModel(
            covariance=arrays["covariance"].astype(complex),
            labels=tuple(map(str, arrays["labels"])),
            dwell_us=float(arrays["dwell_us"]),
            bandwidth=float(arrays["bandwidth"]),
            filter_shape=shape,
            tilt=None if tilt is None or np.all(tilt == 1) else tilt,
            estimate_uncertainty=float(arrays.get("estimate_uncertainty", 0)) or None,
            n_samples=int(arrays["samples"]),
            line_samples=int(arrays["line_samples"]),
            source=str(path),
            dwell_origin=str(arrays["dwell_origin"]),
            bandwidth_origin=str(arrays["bandwidth_origin"]),
            warnings=tuple(restored_warnings(warning_texts, warning_kinds)),
            dwell_assumed="assumed" in str(arrays["dwell_origin"]),
        )
        valid = (
            is_covariance(model.covariance)
            and len(model.labels) in (0, model.n_channels)
            and 0 < model.bandwidth < np.inf
            and 0 <= model.dwell_us < np.inf
            and np.isfinite(model.filter_shape).all()
            and (tilt is None or bool(np.all((tilt > 0) & (tilt < np.inf))))
            and model.n_samples > model.n_channels
            and 0 < model.uncertainty < 1
        )
    except (ValueError, TypeError, OverflowError):
        valid = False
    require(valid, f"{path} holds no valid noise covariance. Write it again with `rawsnr noise`.")
    return model
