"""What raw-data correction factors do to noise."""

import numpy as np

from rawsnr.errors import require
from rawsnr.scan.lines import image_lines
from rawsnr.scan.model import Scan
from rawsnr.warning import WarningKind, WarningLog


def check_factors(scan: Scan) -> None:
    """Without its factors, a scan is usable only if all its lines have the same gain."""
    flagged = scan.lines["corrected"][image_lines(scan.lines)]
    require(
        scan.store.gains is not None or flagged.all() or not flagged.any(),
        f"{scan.name}: some image lines need raw-data correction factors that the file does not "
        "hold (conversion to ISMRMRD drops them). Give the TWIX file.",
    )


def corrected_covariance(
    scan: Scan, covariance: np.ndarray, bandwidth: float, warnings: WarningLog
) -> np.ndarray:
    """Ψ₀ of the image lines after their correction.

    Flagged lines were digitised at a lower gain. If that lowered their noise too, the factor
    restores Ψ₀; if not, it raises the noise. The two differ about fourfold in power, which the
    outermost flagged lines can tell apart.
    """
    imaging = image_lines(scan.lines)
    flagged = imaging[scan.lines["corrected"][imaging]]
    gains = scan.store.gains
    if not len(flagged):
        return covariance
    if gains is None:
        warnings.add(
            WarningKind.NOISE_SCALE,
            f"{scan.name}: its lines are flagged for a raw-data correction whose factors are not "
            "in the file. Unless the noise was recorded at the same gain, SNR₀ is off by that "
            "factor, typically 2. Use the TWIX file, or a no-RF run.",
        )
        return covariance
    lines = scan.lines[flagged]
    lines_alike = lines["samples"] == lines["samples"][0]
    distance = np.abs(lines["line"] - np.median(scan.lines["line"][imaging])) * lines_alike
    chosen = np.argsort(distance)[-max(2, min(256, int(lines_alike.sum()) // 4)) :]
    with np.errstate(all="ignore"):
        samples = scan.read(flagged[chosen[lines_alike[chosen]]]).astype(complex)
        live = covariance.diagonal().real > 0
        power = np.abs(np.fft.fft(samples[:, live], norm="ortho")) ** 2
        relative = (power / covariance.diagonal().real[live, None]).mean(axis=(0, 1))
    passband = np.fft.fftshift(relative)[len(relative) // 5 : len(relative) - len(relative) // 5]
    level = bandwidth * min(part.mean() for part in np.array_split(passband, min(6, len(passband))))
    boost = float(np.mean(np.abs(gains) ** 2))
    raised = abs(np.log(max(level, 1e-9) / boost)) < abs(np.log(max(level, 1e-9)))
    warnings.add(
        WarningKind.ASSUMED,
        f"{scan.name}: {len(flagged)} lines take raw-data correction factors. Their quietest band "
        f"then has {level:.2f} times the measured noise power, so the factors are taken to "
        f"{'scale' if raised else 'restore'} the noise.",
    )
    share = raised * len(flagged) / len(imaging)
    return (1 - share) * covariance + share * covariance * np.outer(gains, gains.conj())
