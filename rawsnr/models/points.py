"""The model fits of one region's points."""

from typing import Any

import numpy as np

from rawsnr.models.fit import fit_model, has_levels
from rawsnr.warning import WarningKind, WarningLog


def fit_points(
    points: dict[str, np.ndarray],
    models: dict[str, tuple[str, str]],
    name: str,
    warnings: WarningLog,
) -> dict[str, Any]:
    """For each key of `models`, the fit of its (model, column of SNR) to the column tsnr."""
    columns = [points[column] for _, column in models.values()]
    if not all(has_levels(snr) for snr in columns) or not np.all(points["tsnr"] > 0):
        warnings.add(
            WarningKind.NOT_COMPUTED,
            f"{name} is not fitted: it has no two signal levels with a tSNR.",
        )
        return {}
    return {
        key: fit_model(points[column], points["tsnr"], model).summary() | {"snr": column}
        for key, (model, column) in models.items()
    }
