"""The text protocol of a TWIX measurement."""

import math
import re
import struct
from functools import cache
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

_NUMBER = r"\{\s*([-+.\deE]*)\s*\}"
_CORRECTION_ROW = re.compile(rf'\{{\s*\{{\s*"([^"]*)"\s*\}}\s*{_NUMBER}\s*{_NUMBER}\s*{_NUMBER}')
_VB_CORRECTION_ROW = re.compile(rf"\{{\s*\{{\s*([-+.\deE]+)\s*\}}\s*{_NUMBER}\s*\}}")
# Indices are bounded because the parser makes a list of that length.
_WANTED_LINES = re.compile(
    r"^((?:sKSpace|sSliceArray|sSliceAcceleration|sRXSPEC|alT[RE]|adFlip|lRepetitions|"
    r"a?sCoilSelectMeas|sWi[pP]MemBlock|[ld]ScanRegionPos|sPat)(?:[\w.]{1,200}+|"
    r"\[\d{1,3}\]){0,8})[ \t]*=[ \t]*(\S{1,200})",
    re.MULTILINE,
)


@cache
def _twixprot() -> ModuleType:
    """The protocol parser of twixtools, without the package, which would import matplotlib."""
    package = find_spec("twixtools")
    assert package is not None and package.origin is not None
    spec = spec_from_file_location("twixprot", Path(package.origin).with_name("twixprot.py"))
    assert spec is not None and spec.loader is not None
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _to_number(value: Any) -> float | None:
    try:
        number = float(int(value, 16) if str(value).startswith("0x") else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


class Protocol:
    """Look-ups that give None, or nothing, for a value that is unset or damaged."""

    def __init__(self, header: bytes) -> None:
        self.buffers: dict[str, str] = {}
        position = 8
        for _ in range(min(struct.unpack_from("<I", header, 4)[0], 64)):
            end = header.find(b"\0", position, position + 64)
            if end < 0 or end + 5 > len(header):
                break
            (length,) = struct.unpack_from("<I", header, end + 1)
            text = header[end + 5 : end + 5 + length].decode("latin-1")
            self.buffers[header[position:end].decode("latin-1")] = text
            position = end + 5 + length
        self._ascconv = self.buffers.get("MeasYaps") or self.buffers.get("Phoenix", "")
        wanted = "".join(f"{k} = {v}\n" for k, v in _WANTED_LINES.findall(self._ascconv))
        try:
            self._tree = _twixprot().parse_ascconv(wanted)
        except (TypeError, AttributeError, IndexError, KeyError):
            self._tree = {}

    @property
    def readable(self) -> bool:
        return bool(self._tree)

    def node(self, *path: str | int) -> Any:
        node = self._tree
        try:
            for key in path:
                node = node[key]
        except (TypeError, IndexError, KeyError):
            return None
        return node

    def setting(self, *path: str | int) -> float | None:
        """A number in the ASCCONV section."""
        return _to_number(self.node(*path))

    def settings(self, *path: str | int) -> list[float]:
        """The leading positive numbers of an array in the ASCCONV section."""
        numbers: list[float] = []
        while (number := self.setting(*path, len(numbers))) and number > 0:
            numbers.append(number)
        return numbers

    def setting_text(self, name: str) -> str:
        found = re.search(rf'{name}[ \t]*=[ \t]*"+([^"\n]{{0,200}})', self._ascconv)
        return found[1] if found else ""

    def _parameter(self, name: str) -> Any:
        for buffer in ("Meas", "Config", "Dicom"):
            text = self.buffers.get(buffer, "")
            at = text.find(f'."{name}">')
            if at >= 0:
                snippet = text[text.rfind("<", 0, at) : at + 2000].partition("}")[0]
                value = _twixprot().parse_xprot(snippet).get(name)
                if value not in (None, "", []):
                    return value
        return None

    def parameter(self, name: str, index: int = 0) -> float | None:
        """A number in the XProtocol sections."""
        value = self._parameter(name)
        values = value if isinstance(value, list) else str(value).split()
        return _to_number(values[index]) if index < len(values) else None

    def parameter_numbers(self, name: str) -> list[float]:
        """The numbers of an XProtocol array, past any comment that it opens with."""
        found = re.search(rf'\."{name}">\s*\{{([^}}]{{0,2000}})', self.buffers.get("Meas", ""))
        words = re.sub(r'<\w+>\s*("[^"]*"|\S+)', "", found[1]).split() if found else []
        return [number for number in map(_to_number, words) if number is not None]

    def parameter_text(self, name: str) -> str:
        return str(self._parameter(name) or "")

    def correction_factors(self, elements: list[str], n_channels: int) -> np.ndarray | None:
        """The raw-data correction factor of each channel, if the protocol has them all."""
        for text in (self.buffers.get("Meas", ""), self.buffers.get("Config", "")):
            rows = _CORRECTION_ROW.findall(_after(text, '"dRawDataCorrectionFactorIm"'))
            named = {row[0]: row[2:] for row in rows}
            if len(set(elements)) == n_channels and set(elements) <= set(named):
                pairs = [named[element] for element in elements]
            elif rows:
                pairs = [row[2:] for row in rows]
            else:
                table = _after(_after(text, '"axRawDataCorrectionFactor"', "<ParamS"), '"dIm"')
                pairs = _VB_CORRECTION_ROW.findall(table)
            parts = [[_to_number(part) or 0.0 for part in pair] for pair in pairs[:n_channels]]
            factors = np.array([complex(*pair) for pair in parts])
            if len(factors) == n_channels and np.all((abs(factors) > 1e-3) & (abs(factors) < 1e3)):
                return factors.astype(np.complex64)
        return None


def _after(text: str, marker: str, until: str = "<Param") -> str:
    at = text.find(marker)
    return text[at : at + 200_000].partition(until)[0] if at >= 0 else ""
