"""Nuisance regressors: FSL .par, SPM rp_*.txt and fMRIPrep TSV."""

import re

import numpy as np

from rawsnr.errors import require
from rawsnr.io.detect import PathLike
from rawsnr.io.tables import Table, read_text, split_rows

_MISSING = {"n/a", "na", "nan", ""}
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def read_confounds(path: PathLike, warnings: list[str]) -> np.ndarray:
    """(volume, regressor). A missing value takes its column's mean."""
    text = re.sub(r"(?m)^\s*#.*$", "", read_text(path))
    first = text.strip().partition("\n")[0]
    separator = next((mark for mark in "\t;" if mark in first), " ")
    if separator == " " and "," in first and (" " not in first.replace(", ", ",")):
        separator = ","
    rows = split_rows(text, separator)
    require(rows, f"{path} holds no confounds. Give one row of numbers per volume.")
    names = [f"column {number}" for number in range(1, len(rows[0][1]) + 1)]
    if any(re.match(r"[A-Za-z_]", cell) and cell.lower() not in _MISSING for cell in rows[0][1]):
        names = [name or f"column {i}" for i, name in enumerate(rows.pop(0)[1], 1)]
    require(
        rows and len(set(names)) == len(names), f"{path} needs rows, and distinct column names."
    )
    for line, cells in rows:
        require(
            len(cells) == len(names),
            f"{path}, line {line}: {len(cells)} values where {len(names)} are expected. Give "
            "every row the same columns.",
        )
    wanted = names
    if set(_MOTION) <= set(names) and "framewise_displacement" in names and len(names) > 40:
        wanted = _MOTION
        warnings.append(
            f"{path} is a whole fMRIPrep table of {len(names)} alternatives; its six motion "
            "parameters are used. For others, give a file with just those columns."
        )
    missing = np.array(
        [[cells[names.index(n)].lower() in _MISSING for n in wanted] for _, cells in rows]
    )
    filled = [(line, ["0" if c.lower() in _MISSING else c for c in cells]) for line, cells in rows]
    values = np.transpose(Table(str(path), names, filled, separator).numbers(*wanted))
    return np.where(missing, values.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1), values)
