"""ISMRMRD XML as a vendor-neutral header.

Converters have written many slightly invalid headers, which a parser bound to the schema
rejects. This one reads only the elements that it needs, wherever they are.
"""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.twix.header import PRESCAN_DWELL_US
from rawsnr.scan.header import SIEMENS_TICK_S, Header, Ramp
from rawsnr.scan.noncartesian import NO_TRAJECTORY

MAX_XML_BYTES = 16 * 2**20
_RASTER_US = 2.0  # each ramp's time is rounded to a whole µs
_ROUNDING = 0.995  # headers round fields of view to whole millimetres


def parse_xml(path: Path, xml: bytes) -> Element:
    """The tree, without namespaces."""
    xml = xml.strip(b"\0 \r\n\t")
    try:
        text = xml.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = xml.decode("latin-1")
    text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", text)
    if re.search(r"<!\s*(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise RawSnrError(
            f"{path}: the XML header declares a DOCTYPE or entities, which ISMRMRD does not use "
            "and rawsnr does not expand. Remove them, or convert the scan again."
        )
    text = re.sub(r"^<\?xml[^>]*>", "", text)
    text = re.sub(r"&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[\da-fA-F]+);)", "&amp;", text)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise RawSnrError(
            f"{path}: the XML header is damaged ({error}). Convert the scan again."
        ) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def number(node: Element | None, location: str) -> float | None:
    try:
        value = float(node.findtext(location) or "") if node is not None else math.nan
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _text(node: Element, location: str) -> str:
    return (node.findtext(location) or "").strip()


def _parameters(node: Element | None) -> dict[str, float]:
    children = node if node is not None else ()
    return {_text(child, "name"): number(child, "value") or 0.0 for child in children}


def limit(encoding: Element | None, counter: str, which: str) -> int | None:
    value = number(encoding, f"encodingLimits/{counter}/{which}")
    return int(value) if value is not None and 0 <= value < 2**16 else None


def is_siemens(root: Element) -> bool:
    return "siemens" in _text(root, "acquisitionSystemInformation/systemVendor").lower()


def table_move(root: Element) -> np.ndarray:
    place = "measurementInformation/relativeTablePosition"
    return np.array([number(root, f"{place}/{axis}") or 0.0 for axis in "xyz"])


def describe(root: Element, encoding: Element, container: str, n_samples: int) -> Header:
    """The header of one encoding space, as stated. `n_samples` is an image line's length."""

    def triple(space: str, quantity: str) -> list[float]:
        return [number(encoding, f"{space}/{quantity}/{axis}") or 0.0 for axis in "xyz"]

    encoded, encoded_fov = (
        triple("encodedSpace", "matrixSize"),
        triple("encodedSpace", "fieldOfView_mm"),
    )
    matrix, fov = triple("reconSpace", "matrixSize"), triple("reconSpace", "fieldOfView_mm")
    oversampling = [1.0, 1.0, 1.0]
    for axis in range(3):
        matrix[axis], fov[axis] = matrix[axis] or encoded[axis], fov[axis] or encoded_fov[axis]
        if fov[axis] and encoded_fov[axis]:
            ratio = encoded_fov[axis] / fov[axis]
            oversampling[axis] = 1.0 if _ROUNDING < ratio < 1 or ratio < 0 else ratio
        elif matrix[axis]:
            oversampling[axis] = max(encoded[axis] / matrix[axis], 1.0)
    trajectory = _text(encoding, "trajectory").lower() or "cartesian"
    if trajectory == "epi" and oversampling[0] == 1 and n_samples == 2 * encoded[0]:
        oversampling[0] = 2.0  # the Siemens EPI stylesheet leaves the oversampling out
    if encoded[2] <= 1:
        oversampling[2] = 1.0

    system = "acquisitionSystemInformation"
    siemens = is_siemens(root)
    protocol = _text(root, "measurementInformation/protocolName")
    ramp = _ramp(encoding)
    hashes = [
        _text(each, "value").lower()
        for each in root.iterfind("userParameters/userParameterString")
        if re.search("variant|signature|hash", _text(each, "name").lower())
        and re.fullmatch(r"[0-9a-fA-F]{32}", _text(each, "value"))
    ]
    names = protocol + _text(root, "measurementInformation/sequenceName")
    pulseq = siemens and ("pulseq" in names.lower() or bool(hashes))
    last_slice, last_repetition = (
        limit(encoding, name, "maximum") for name in ("slice", "repetition")
    )
    bandwidth = number(root, f"{system}/relativeReceiverNoiseBandwidth")
    tr_ms = number(root, "sequenceParameters/TR")
    date = _text(root, "measurementInformation/seriesDate") or _text(root, ".//studyDate")
    return Header(
        format=f"ISMRMRD ({container})",
        siemens=siemens,
        system=" ".join(
            _text(root, f"{system}/system{key}") for key in ("Vendor", "Model")
        ).strip(),
        protocol=protocol,
        date=date if re.fullmatch(r"\d{4}-\d\d-\d\d", date) else None,
        channel_labels=tuple(_text(c, "coilName") for c in root.iterfind(f"{system}/coilLabel")),
        matrix=(int(matrix[0]), int(matrix[1]), int(matrix[2])),
        fov_mm=(fov[0], fov[1], fov[2]),
        oversampling=(oversampling[0], oversampling[1], oversampling[2]),
        ramp=ramp,
        epi=trajectory == "epi",
        last_line=limit(encoding, "kspace_encoding_step_1", "maximum") or None,
        last_partition=limit(encoding, "kspace_encoding_step_2", "maximum") or None,
        n_slices=last_slice + 1 if last_slice else None,
        n_repetitions=last_repetition + 1 if last_repetition else None,
        tr_ms=tr_ms if tr_ms and tr_ms > 0 else None,
        te_ms=tuple(number(te, ".") or 0.0 for te in root.iterfind("sequenceParameters/TE")),
        flip_angle=number(root, "sequenceParameters/flipAngle_deg"),
        noise_bandwidth=bandwidth if bandwidth and 0.3 < bandwidth < 1.2 else None,
        noise_dwell_origin="line headers" + (", as the converter assumed it" if siemens else ""),
        noise_dwell_assumed=siemens,
        one_dwell_for_all=siemens,
        measurement_id=_text(root, "measurementInformation/measurementID"),
        noise_id=next(
            (
                _text(each, "measurementID")
                for each in root.iterfind("measurementInformation/measurementDependency")
                if _text(each, "dependencyType").lower() == "noise"
            ),
            "",
        ),
        tick_s=SIEMENS_TICK_S if siemens else None,
        tick_assumed=siemens,
        acceleration=(_acceleration(encoding, 1), _acceleration(encoding, 2)),
        bands=_bands(root),
        phase_polarity_known=not _may_be_reversed(root),
        echo_spacing_us=1000 * (number(root, "sequenceParameters/echo_spacing") or 0)
        or _parameters(encoding.find("trajectoryDescription")).get("echoSpacing")
        or None,
        field_t=number(root, f"{system}/systemFieldStrength_T"),
        pulseq=pulseq,
        sequence_hash=next(iter(hashes), ""),
        receiver_band=siemens and pulseq,  # which need not oversample
        prescan=protocol in PRESCAN_DWELL_US,
        unsupported=_unsupported(trajectory, ramp) or _folded(encoding, oversampling[1]),
        way_forward=NO_TRAJECTORY if _unsupported(trajectory, ramp) else "",
    )


def encoded_voxels(encoding: Element) -> tuple[float, float] | None:
    """How many encoded voxels span the image along x and y, if the encoded space is a grid.

    For spokes and spirals it often counts samples and readouts instead; its voxels then are not
    square.
    """
    counts, encoded_fov, fov = (
        np.array([number(encoding, f"{place}/{axis}") or 0.0 for axis in "xy"])
        for place in (
            "encodedSpace/matrixSize",
            "encodedSpace/fieldOfView_mm",
            "reconSpace/fieldOfView_mm",
        )
    )
    if min(*counts, *encoded_fov, *fov) <= 0:
        return None
    voxel = encoded_fov / counts
    x, y = (fov / voxel).tolist()
    return (x, y) if np.ptp(voxel) < 0.01 * voxel[0] else None


def _ramp(encoding: Element) -> Ramp | None:
    timing = _parameters(encoding.find("trajectoryDescription"))
    if "flatTopTime" not in timing or not timing.get("rampUpTime"):
        return None
    up, flat = timing["rampUpTime"], timing["flatTopTime"]
    duration = timing.get("numSamples", 0) * timing.get("dwellTime", 0)
    down = timing.get("rampDownTime") or up
    # No flat top is a triangle, unless the samples cannot fit one: then 0 stands for "unset".
    if not flat and duration > up + down + _RASTER_US:
        return None
    return Ramp(up, flat, down, timing.get("acqDelayTime", 0.0), duration or None)


def _acceleration(encoding: Element, step: int) -> int:
    place = f"parallelImaging/accelerationFactor/kspace_encoding_step_{step}"
    return int(number(encoding, place) or 1)


def _user_parameters(root: Element) -> dict[str, float]:
    return {name.lower(): value for name, value in _parameters(root.find("userParameters")).items()}


def _may_be_reversed(root: Element) -> bool:
    """CMRR's EPI reverses its blips by this bit. Only another sequence's name rules that out."""
    name = _text(root, "measurementInformation/sequenceName").lower()
    protocol = _text(root, "measurementInformation/protocolName").lower()
    is_set = int(_user_parameters(root).get("swipmemblock.alfree[0]", 0)) & 0x100
    # The short names that the scanner gives EPI, such as epfid2d1_64, are CMRR's too.
    return bool(is_set) and (
        not name or "cmrr" in name + protocol or bool(re.match(r"\*?ep(fid|se)", name))
    )


def _bands(root: Element) -> int:
    user = _user_parameters(root)
    factor = number(root, ".//multiband/multiband_factor") or user.get("multibandfactor", 1)
    if "cmrr_mb" in _text(root, "measurementInformation/sequenceName").lower():
        factor = max(factor, user.get("swipmemblock.alfree[13]", 1))
    return int(np.clip(factor, 1, 64))


def _unsupported(trajectory: str, ramp: Ramp | None) -> str | None:
    if trajectory not in ("cartesian", "epi") and ramp is None:
        return f"non-Cartesian ({trajectory[:40]})"
    return None


def _folded(encoding: Element, coverage: float) -> str | None:
    """Some converters count only the acquired lines, and shrink the field of view to match."""
    factor = _acceleration(encoding, 1)
    if factor > 1 and coverage < 0.9:
        return f"folded (accelerated {factor:g}-fold by a smaller encoded field of view)"
    return None
