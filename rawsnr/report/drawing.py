"""Figures as embedded pictures."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from rawsnr.report.material import Picture

_STYLE = {
    "font.size": 10,
    "text.parse_math": False,  # names may hold dollar signs
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


@contextmanager
def report_style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # glyphs missing for a name, and panels without data
        yield


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.5)
) -> tuple[Any, Any]:
    """A figure, and its axes in reading order."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def picture(figure: Any, caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode(), figure.get_figwidth() > 6)


def printable(name: str) -> str:
    """A name that a font can lay out, and that a legend does not hide."""
    return "".join(c if c.isprintable() else "?" for c in name[:40]).lstrip("_")


def show_matrix(
    axes: Any, values: np.ndarray, title: str, label: str, highest: float | None = None
) -> None:
    image = axes.imshow(values, vmin=0, vmax=highest, cmap="magma", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=label, shrink=0.85)
    axes.set(title=title, xlabel="Channel", ylabel="Channel")
    axes.locator_params(integer=True, min_n_ticks=1)
