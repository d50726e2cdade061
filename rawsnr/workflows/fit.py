"""`rawsnr fit`, and the model fits of a region's points."""

import os
import re
import unicodedata
from dataclasses import KW_ONLY, dataclass

import numpy as np

from rawsnr.errors import RawSnrError, require
from rawsnr.io.detect import PathLike
from rawsnr.io.tables.table import is_failed_formula, read_table
from rawsnr.models.fit import MODELS, fit_model
from rawsnr.models.points import fit_points
from rawsnr.option import takes
from rawsnr.study.contents import Contents
from rawsnr.warning import WarningKind, WarningLog
from rawsnr.workflows.group import add_group
from rawsnr.workflows.result import Result

_TABLE_MODELS = {model: (model, "snr") for model in MODELS}
_SUMMARY_ROWS = {"total", "sum", "mean", "average", "sd"}


@dataclass(frozen=True, eq=False)
class FitSettings:
    table: PathLike | None = None
    """TABLE: CSV or TSV: snr, tsnr and maybe subject."""
    _: KW_ONLY
    snr: np.ndarray | None = None
    """Instead of a table."""
    tsnr: np.ndarray | None = None
    """One for each SNR."""


@takes(FitSettings)
def fit_models(settings: FitSettings) -> Result:
    """Fit the KG, κ and PNC models to a table, or to arrays of SNR and tSNR."""
    table, snr, tsnr = settings.table, settings.snr, settings.tsnr
    require(
        (table is None) == (snr is not None) == (tsnr is not None),
        "Give either a table, or both snr= and tsnr=.",
    )
    name = "The arrays" if table is None else os.fspath(table)
    subjects: list[str] = []
    contents = Contents("fit", [] if table is None else [name], {})
    if table is not None:
        snr, tsnr, subjects = _read(table, contents.warnings)
    points = {"snr": np.asarray(snr, float), "tsnr": np.asarray(tsnr, float)}
    try:
        fit_model(points["snr"], points["tsnr"])
    except RawSnrError as error:
        raise RawSnrError(f"{name}: {error}") from None
    fits = fit_points(points, _TABLE_MODELS, name, contents.warnings)
    contents.regions["table"] = {"rows": len(points["snr"]), "points": points, "fits": fits}
    by_subject = {}
    for subject in dict.fromkeys(subjects):
        own = {column: values[np.array(subjects) == subject] for column, values in points.items()}
        fits = fit_points(own, _TABLE_MODELS, f"Subject {subject}", contents.warnings)
        by_subject[subject] = {"table": {"points": own, "fits": fits}}
    if len(by_subject) > 1:
        add_group(contents, by_subject)
    return Result(contents)


def _read(path: PathLike, warnings: WarningLog) -> tuple[np.ndarray, np.ndarray, list[str]]:
    table = read_table(path, {"snr", "tsnr"}, warnings)
    snr, tsnr = table.numbers("snr", "tsnr")
    subjects = table.texts("subject") if "subject" in table.names else []
    for index, (line, cells) in enumerate(table.rows):
        require(
            not _SUMMARY_ROWS & {cell.lower().rstrip(":") for cell in cells},
            f"{path}, line {line}: this row sums up others, and is no measurement. Remove it.",
        )
        require(
            min(snr[index], tsnr[index]) > 0,
            f"{path}, line {line}: snr and tsnr must be positive. Correct or remove that row.",
        )
        require(
            not subjects or (subjects[index] and not is_failed_formula(subjects[index])),
            f"{path}, line {line}: the subject is {(subjects and subjects[index]) or 'empty'}. "
            "Name it in every row.",
        )
    _check_spellings(path, subjects, warnings)
    doubtful = next((subject for subject in subjects if not subject.isascii()), None)
    if table.guessed_encoding and doubtful:
        warnings.add(
            WarningKind.ASSUMED,
            f"{path} does not state its encoding, and was read as {table.guessed_encoding}. If "
            f"names such as {doubtful} are garbled, save it as UTF-8. The numbers are not "
            "affected.",
        )
    return snr, tsnr, subjects


def _check_spellings(path: PathLike, subjects: list[str], warnings: WarningLog) -> None:
    """Names that differ only in case, spacing or marks at their ends may be one subject's."""
    spellings: dict[str, list[str]] = {}
    for subject in dict.fromkeys(subjects):
        plain = re.sub(r"^\W+|\W+$|\s", "", unicodedata.normalize("NFKC", subject)).casefold()
        spellings.setdefault(plain, []).append(subject)
    for names in spellings.values():
        if len(names) > 1:
            warnings.add(
                WarningKind.ASSUMED,
                f"{path}: {' and '.join(map(repr, names))} count as different subjects. If they "
                "are one, spell them alike.",
            )
