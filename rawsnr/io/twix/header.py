"""A TWIX protocol as a vendor-neutral header."""

import re

import numpy as np

from rawsnr.io.twix.protocol import Protocol
from rawsnr.scan.header import SIEMENS_TICK_S, Header, Ramp
from rawsnr.scan.noncartesian import NO_TRAJECTORY

PRESCAN_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE"}


def is_pulseq(protocol: Protocol) -> bool:
    """Pulseq sequences leave the protocol's matrix and timing at meaningless defaults."""
    named = "pulseq" in protocol.setting_text("tSequenceFileName").lower()
    return named or bool(_sequence_hash(protocol))


def _sequence_hash(protocol: Protocol) -> str:
    variant = protocol.parameter_text("tSequenceVariant").strip().lower()
    return variant if re.fullmatch(r"[0-9a-f]{32}", variant) else ""


def _gradient_percent(protocol: Protocol) -> tuple[float, ...] | None:
    """The protocol leaves a zero out, and older interpreters all three."""
    for block in ("sWipMemBlock", "sWiPMemBlock"):
        scales = tuple(protocol.setting(block, "adFree", axis) or 0.0 for axis in (1, 2, 3))
        if 100 in scales or all(scales):
            return scales
    return None


def describe(protocol: Protocol, name: str, layout: str, n_samples: int) -> Header:
    """The header, less what only the lines can tell. `n_samples` is an image line's length."""
    pulseq = is_pulseq(protocol)
    fov = [
        protocol.setting("sSliceArray", "asSlice", 0, key) or 0.0
        for key in ("dReadoutFOV", "dPhaseFOV", "dThickness")
    ]
    base = protocol.setting("sKSpace", "lBaseResolution") or 0
    usual = 2.0 if not pulseq and n_samples > base > 0 else 1.0
    phase_oversampling = protocol.parameter("phaseOversampling") or protocol.setting(
        "sKSpace", "dPhaseOversamplingForDialog"
    )
    oversampling = (
        protocol.parameter("flReadoutOSFactor") or usual,
        1 + max(phase_oversampling or 0, 0) * (not pulseq),
        1 + max(protocol.setting("sKSpace", "dSliceOversamplingForDialog") or 0, 0),
    )
    lines = protocol.parameter("iPEFTLength") or 0
    if protocol.setting("sKSpace", "uc2DInterpolation") == 1:
        lines /= 2
    lines = lines or protocol.setting("sKSpace", "lPhaseEncodingLines") or 0
    partitions = protocol.parameter("i3DFTLength") or 0
    if partitions <= 2:
        partitions = protocol.setting("sKSpace", "lPartitions") or 0
    if protocol.setting("sKSpace", "ucDimension") == 2:
        partitions = 1
    sizes = (base, lines / max(oversampling[1], 1), partitions / max(oversampling[2], 1))

    def last(count: float | None) -> int | None:
        return int(count) - 1 if count and count > 1 and not pulseq else None

    version = protocol.parameter_text("SoftwareVersions")
    date = re.search(r"\.(20\d\d)(\d\d)(\d\d)\d{6}", protocol.parameter_text("tFrameOfReference"))
    repetitions = protocol.setting("lRepetitions")
    n_slices = protocol.setting("sSliceArray", "lSize")
    bands, fov_shift = _multiband(protocol)
    tr_us = protocol.settings("alTR")
    return Header(
        format=f"TWIX ({'XA' if is_xa(protocol) else layout})",
        siemens=True,
        system=f"Siemens {protocol.parameter_text('ManufacturersModelName')} {version}".strip(),
        protocol=name,
        date="-".join(date.groups()) if date else None,
        matrix=(0, 0, 0) if pulseq else (round(sizes[0]), round(sizes[1]), round(sizes[2])),
        fov_mm=(fov[0], fov[1], fov[2]),
        oversampling=oversampling,
        ramp=_ramp(protocol),
        epi=bool(re.search(r"ep[23]d|ep_seg", protocol.setting_text("tSequenceFileName"))),
        last_line=last(protocol.parameter("iNoOfFourierLines")),
        last_partition=last(protocol.parameter("iNoOfFourierPartitions")),
        n_slices=int(n_slices) if n_slices and not pulseq else None,
        n_repetitions=int(repetitions) + 1 if repetitions and not pulseq else None,
        tr_ms=tr_us[0] / 1000 if tr_us and not pulseq else None,
        te_ms=() if pulseq else tuple(te / 1000 for te in protocol.settings("alTE")),
        flip_angle=None if pulseq else protocol.setting("adFlipAngleDegree", 0),
        bands=bands,
        fov_shift=fov_shift,
        echo_spacing_us=protocol.parameter("lEchoSpacing") or None,
        phase_polarity_known=not (_is_cmrr(protocol) and int(_free(protocol, 0)) & 0x100),
        field_t=protocol.parameter("flMagneticFieldStrength") or None,
        tick_s=SIEMENS_TICK_S,
        acceleration=(
            int(protocol.setting("sPat", "lAccelFactPE") or 1),
            int(protocol.setting("sPat", "lAccelFact3D") or 1),
        ),
        pulseq=pulseq,
        sequence_hash=_sequence_hash(protocol),
        gradient_percent=_gradient_percent(protocol) if pulseq else None,
        noise_dwell_assumed=True,
        noise_id=_noise_id(protocol),
        receiver_band=True,
        prescan=name in PRESCAN_DWELL_US,
        unsupported=(unsupported := _unsupported(protocol)),
        way_forward=NO_TRAJECTORY * (unsupported or "").startswith("non-Cartesian"),
    )


def _is_cmrr(protocol: Protocol) -> bool:
    return "cmrr_mb" in protocol.setting_text("tSequenceFileName").lower()


def _free(protocol: Protocol, index: int) -> float:
    return max(protocol.setting(f"sWi{p}MemBlock", "alFree", index) or 0 for p in "pP")


def _multiband(protocol: Protocol) -> tuple[int, int | None]:
    """The number of bands and their shift. CMRR's sequence keeps them in fields of its own."""
    bands, shift = (
        protocol.setting("sSliceAcceleration", key) or 0
        for key in ("lMultiBandFactor", "lFOVShiftFactor")
    )
    if _is_cmrr(protocol):
        bands = max(bands, _free(protocol, 13), protocol.parameter("alICEProgramPara", 11) or 0)
        shift = protocol.parameter("alICEProgramPara", 14) or 0
    return int(np.clip(bands, 1, 64)), int(shift) if 0 < shift < 64 else None


def _noise_id(protocol: Protocol) -> str:
    """The dependencies are the RF map, the sensitivity map and the noise; 0 is none."""
    ids = protocol.parameter_numbers("ReconMeasDependencies")[1:3]
    return next((f"{each:.0f}" for each in reversed(ids) if each > 0), "")


def table_move(protocol: Protocol) -> np.ndarray:
    """How far the table moved since the landmark, in patient LPS. DICOM positions include it."""
    return np.array(
        [
            protocol.setting(f"lScanRegionPos{axis}")
            or protocol.setting(f"dScanRegionPos{axis}")
            or protocol.parameter(f"lGlobalTablePos{axis}")
            or protocol.parameter(f"GlobalTablePos{axis}")
            or 0.0
            for axis in ("Sag", "Cor", "Tra")
        ]
    )


def is_xa(protocol: Protocol) -> bool:
    version = protocol.parameter_text("SoftwareVersions")
    return "XA" in version or protocol.setting_text("BaselineString").startswith("NX")


def _ramp(protocol: Protocol) -> Ramp | None:
    mode = protocol.parameter("alRegridMode")
    up, flat, down, delay = (
        protocol.parameter(f"alRegrid{part}Time") or 0.0
        for part in ("Rampup", "Flattop", "Rampdown", "DelaySamples")
    )
    if mode not in (2, 4):
        return None
    return Ramp(
        up, flat, down, delay, protocol.parameter("aflRegridADCDuration") or None, mode == 4
    )


def _unsupported(protocol: Protocol) -> str | None:
    sequence = protocol.setting_text("tSequenceFileName").lower().rpartition("\\")[2]
    trajectory = int(protocol.setting("sKSpace", "ucTrajectory") or 1)
    if re.search(r"(^|[^a-z])(svs|csi|mrsi)([^a-z]|$)", sequence):
        return "spectroscopy"
    if trajectory != 1:
        return f"non-Cartesian ({_TRAJECTORIES.get(trajectory, 'unknown trajectory')})"
    return None


def coil_elements(protocol: Protocol, ids: list[int]) -> list[tuple[str, str]]:
    """The label and the element name of each channel, given the ids in its headers."""
    lists = [("sCoilSelectMeas", "aRxCoilSelectData", select, "asList") for select in range(2)]
    for path in [*lists, ("asCoilSelectMeas", 0, "asList")]:
        entries = protocol.node(*path)
        wired = []
        for index in range(len(entries) if isinstance(entries, list) else 0):
            adc = protocol.setting(*path, index, "lADCChannelConnected")
            receiver = protocol.setting(*path, index, "lRxChannelConnected")
            coil, copy, element = (
                protocol.node(*path, index, "sCoilElementID", key)
                for key in ("tCoilID", "lCoilCopy", "tElement")
            )
            parts = (coil, element) if path[0] == "asCoilSelectMeas" else (coil, copy, element)
            if element:
                wired.append((int(adc or receiver or 0) - 1, ":".join(map(str, parts)), element))
        if len(wired) == len(ids):
            by_id = {number: (label, str(element)) for number, label, element in wired}
            if set(by_id) == set(ids):
                return [by_id[number] for number in ids]
            return [(label, str(element)) for _, label, element in sorted(wired)]
    return []


def noise_dwell(protocol: Protocol, name: str, n_samples: np.ndarray) -> tuple[np.ndarray, str]:
    """No header holds the dwell time of noise lines; these are the product conventions."""
    if is_xa(protocol):
        return np.full(len(n_samples), 5.0), "assumed: XA convention"
    if name in PRESCAN_DWELL_US:
        return np.full(len(n_samples), PRESCAN_DWELL_US[name]), f"assumed: {name} convention"
    release = protocol.setting_text("BaselineString") + protocol.parameter_text("SoftwareVersions")
    if re.search(r"B1[1357]", release):
        return 1e6 / (130.0 * n_samples), "assumed: VB in-scan convention"
    return np.floor(76800.0 / n_samples) / 10, "assumed: in-scan convention"
