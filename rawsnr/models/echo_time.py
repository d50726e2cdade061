"""λ against echo time: λ² = (c₁ΔR₂*)² TE² + c₂², Triantafyllou's Eq. 5."""

import numpy as np


def fit_echo_times(te_ms: np.ndarray, lambda_squared: np.ndarray) -> tuple[float, float]:
    """c₁ΔR₂* in 1/s, of which only the product can be identified, and c₂."""
    from scipy.optimize import nnls  # slow to import

    weights = 1 / np.maximum(lambda_squared, 0.05 * lambda_squared.max() + 1e-12)
    terms = np.c_[(te_ms / 1000) ** 2, np.ones(len(te_ms))]
    bold, rest = np.sqrt(nnls(terms * weights[:, None], lambda_squared * weights)[0])
    return float(bold), float(rest)
