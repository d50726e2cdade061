"""Inputs under names that say only what they are for, since files are often named after people.

Each input is renamed before the analysis sees it, so no text that the analysis writes can hold a
path, however the path was spelt.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from rawsnr.combine.methods import resolve
from rawsnr.errors import RawSnrError
from rawsnr.io.alias import Alias
from rawsnr.io.detect import RAW_KINDS, file_kind
from rawsnr.noise.known import read_matrix
from rawsnr.noise.measure import NoiseMeasurement
from rawsnr.noise.model import load_noise
from rawsnr.scan.model import Scan
from rawsnr.study.contents import Contents
from rawsnr.study.options import Combining, listed, name_of
from rawsnr.warning import WarningLog, WarningRecord
from rawsnr.workflows.result import NoiseResult

Settings = TypeVar("Settings", bound=Combining)
_WITHHELD = " has a warning that may name a file. `rawsnr recon` shows it."


class NeutralNames:
    """Renames inputs, and remembers in `real` what each name stands for."""

    def __init__(self) -> None:
        self.real: dict[str, str] = {}

    @contextmanager
    def real_in_errors(self) -> Iterator[None]:
        """Put the real paths back into any error, which is not saved and must name its file."""
        try:
            yield
        except RawSnrError as error:
            message = str(error)
            for name, path in self.real.items():
                message = message.replace(name, path)
            raise RawSnrError(message) from None

    def scan(self, scan: Scan, name: str) -> Scan:
        """A copy of the scan that is called `name`, also in its warnings."""
        self.real[name] = scan.name
        return _renamed(scan, name)

    def settings(self, given: Settings) -> Settings:
        """The settings, with every file and scan in them under a neutral name."""
        changes: dict[str, Any] = {
            "noise": self._noise(given),
            "masks": self._masks(given.masks),
            "seq": self._files(given.seq, "sequence"),
            "confounds": self._files(given.confounds, "confounds"),
        }
        if given.calibration is not None:
            changes["calibration"] = self.scan(
                given.open_calibration(given.calibration), "[calibration file]"
            )
        if given.ghost_reference is not None:
            reference = given.open_aside(given.ghost_reference, unencoded=True)
            changes["ghost_reference"] = self.scan(reference, "[ghost reference file]")
        combine = given.combine
        if isinstance(combine, str | os.PathLike) and resolve(combine).stored is not None:
            changes["combine"] = self._file(combine, "[weights file]")
        return replace(given, **changes)

    def _file(self, source: Any, name: str) -> Any:
        """An alias for a path. Arrays and None have no name to hide."""
        if not _is_path(source):
            return source
        self.real[name] = os.fspath(source)
        return Alias(name, self.real[name])

    def _files(self, sources: Any, role: str) -> list[Any] | None:
        """Aliases such as "[confounds file 1]" for one or more paths; None if there are none."""
        numbered = enumerate(listed(sources), 1)
        return [
            self._file(source, f"[{role} file {number}]") for number, source in numbered
        ] or None

    def _masks(self, masks: Any) -> dict[str, Any] | None:
        """The masks by region, with aliases for paths. A region named after its file is renamed."""
        is_named = isinstance(masks, Mapping)
        pairs = masks.items() if is_named else [(name_of(mask), mask) for mask in listed(masks)]
        renamed = {}
        for number, (region, mask) in enumerate(pairs, 1):
            if region in renamed or (_is_path(mask) and region == name_of(mask)):
                region = f"mask-{number}"
                while region in renamed or (is_named and region in masks):
                    region += "b"
            renamed[region] = self._file(mask, f"[mask file {number}]")
        return renamed or None

    def _noise(self, given: Combining) -> Any:
        """The `noise` setting, whether a file, a scan or a result, under a neutral name."""
        source, name = given.noise, "[noise file]"
        if isinstance(source, NoiseResult):
            return self._measured(source._measurement, name)
        if isinstance(source, str | os.PathLike):
            kind = file_kind(source)
            if kind == "npz" and read_matrix(source) is None:
                return self._measured(NoiseMeasurement(load_noise(source)), name)
            if kind == "image" or (kind not in RAW_KINDS and read_matrix(source)):
                return self._file(source, name)
        elif not isinstance(source, Scan):
            return source
        return self.scan(given.open_aside(source), name)

    def _measured(self, measurement: NoiseMeasurement, name: str) -> NoiseResult:
        """Measured noise as a result that `noise=` accepts, with `name` as its source."""
        model, no_rf_run = measurement.model, measurement.no_rf_run
        self.real[name] = model.source
        warnings = tuple(_with_source(warning, name) for warning in model.warnings)
        renamed = replace(
            measurement,
            model=replace(model, source=name, warnings=warnings),
            no_rf_run=no_rf_run and _renamed(no_rf_run, name),
        )
        return NoiseResult(Contents("", [name], {}), renamed)


def _with_source(warning: WarningRecord, name: str) -> WarningRecord:
    """A warning about measured noise, with `name` in place of the file that was measured."""
    text = f"{name}: {_message(warning.text)}" if ": " in warning.text else name + _WITHHELD
    return replace(warning, text=text)


def _message(warning: str) -> str:
    """The message of a warning that reads "source: message".

    A path may hold colons too. Of the messages, only those about a channel do.
    """
    about_channel = re.search(r": (channel \d+ [^/\\]*)$", warning)
    return about_channel[1] if about_channel else warning.rpartition(": ")[2]


def _is_path(source: object) -> bool:
    """Whether an input is a file's path, and not data in memory."""
    return isinstance(source, str | os.PathLike)


def _renamed(scan: Scan, name: str) -> Scan:
    """A copy of a scan and its companions with `name` in place of every file name.

    A reader's warnings open with the scan's name. Any other may hold a path, and is withheld.
    """
    warnings = WarningLog()
    for warning in scan.warning_records:
        is_named = warning.text.startswith(scan.name)
        rest = warning.text.removeprefix(scan.name) if is_named else _WITHHELD
        warnings.add(warning.kind, name + rest)
    notes = tuple(
        replace(note, value="[sequence file]") if note.what == "sequence" else note
        for note in scan.assumptions
    )
    companions = tuple(_renamed(companion, name) for companion in scan.companions)
    return replace(
        scan, name=name, warning_records=tuple(warnings), assumptions=notes, companions=companions
    )
