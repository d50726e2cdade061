"""The protocol text of a simulated TWIX measurement."""

import struct

import numpy as np

from rawsnr.simulate.scene import Scene

_VERSIONS = {
    "twix": ("syngo MR E11", "N4_VE11C_LATEST_20160120"),
    "twix-vb": ("syngo MR B19", "N4_VB19A_LATEST_20121201"),
    "twix-xa": ("syngo MR XA30", "NXVA30A_LATEST"),
}


def protocol_bytes(scene: Scene, name: str) -> bytes:
    """A measurement header, padded to where the lines begin."""
    settings = scene.settings
    order = " ".join(map(str, settings.acquisition_order))
    dicom = {
        "SoftwareVersions": _VERSIONS[settings.format][0],
        "ManufacturersModelName": "Simulator",
    }
    ascconv = "".join(f"{key}\t = \t{value}\n" for key, value in _ascconv(scene, name).items())
    yaps = f"### ASCCONV BEGIN ###\n{ascconv}### ASCCONV END ###\n"
    buffers = {
        "Config": f'<ParamLong."chronSliceIndices"> {{ {order} }}\n',
        "Dicom": _xprotocol(dict(dicom)),
        "Meas": _xprotocol(_measurement(scene)),
        "MeasYaps": yaps,
        "Phoenix": yaps,
    }
    body = b"".join(
        key.encode() + b"\0" + struct.pack("<I", len(text) + 1) + text.encode() + b"\0"
        for key, text in buffers.items()
    )
    # Readers tell VB from later layouts by a header of 10000 bytes or more.
    length = max(-(-(len(body) + 8) // 32) * 32, 10240)
    return (struct.pack("<II", length, len(buffers)) + body).ljust(length, b"\0")


def _is_cmrr(scene: Scene) -> bool:
    return scene.settings.multiband > 1 and scene.settings.multiband_layout == "cmrr"


def _xprotocol(values: dict[str, object]) -> str:
    entries = []
    for name, value in values.items():
        listed = " ".join(map(str, np.ravel(value)))  # type: ignore[call-overload]
        kind = (
            "String" if isinstance(value, str) else "Double" if isinstance(value, float) else "Long"
        )
        text = f'"{value}"' if kind == "String" else listed + " 0" * name.startswith("a")
        entries.append(f'<Param{kind}."{name}">\n{{\n  {text}\n}}\n')
    return "".join(entries)


def _measurement(scene: Scene) -> dict[str, object]:
    settings, encoding = scene.settings, scene.encoding
    partitions = settings.slices if settings.three_d else 1
    return {
        "flReadoutOSFactor": 2.0,
        "phaseOversampling": settings.encoded_lines / settings.matrix[1] - 1,
        "iNoOfFourierColumns": 2 * settings.matrix[0],
        "iNoOfFourierLines": len(encoding.covered),
        "iNoOfFourierPartitions": partitions,
        "iPEFTLength": settings.encoded_lines,
        "i3DFTLength": partitions,
        "alRegridMode": 1 if not encoding.is_ramped else 2 if settings.ramp == "trapezoid" else 4,
        "alRegridRampupTime": encoding.ramp_us,
        "alRegridFlattopTime": encoding.flat_us,
        "alRegridRampdownTime": encoding.ramp_us,
        "alRegridDelaySamplesTime": round(encoding.delay_us),
        "aflRegridADCDuration": float(encoding.duration_us),
        "alRegridDestSamples": encoding.n_samples,
        "tPatientPosition": "HFS",
        "lEchoSpacing": encoding.echo_spacing_us,
        "alICEProgramPara": [0] * 11 + [settings.multiband, 0, 0, abs(settings.fov_shift)]
        if _is_cmrr(scene)
        else 0,
    }


def _ascconv(scene: Scene, name: str) -> dict[str, object]:
    settings = scene.settings
    sequence = "cmrr_mbep2d_bold" if _is_cmrr(scene) else "ep2d_bold" if settings.is_epi else "gre"
    is_product = settings.multiband_layout == "product"
    n_slices = 1 if settings.three_d else settings.slices
    values: dict[str, object] = {
        "tSequenceFileName": f'"%SiemensSeq%\\{sequence}"',
        "tProtocolName": f'"{name}"',
        "sProtConsistencyInfo.tBaselineString": f'"{_VERSIONS[settings.format][1]}"',
        "alTR[0]": round(settings.tr_s * 1e6),
        "adFlipAngleDegree[0]": float(settings.flip_angle),
        "lRepetitions": settings.volumes - 1,
        "lAverages": settings.averages,
        "sKSpace.lBaseResolution": settings.matrix[0],
        "sKSpace.lPhaseEncodingLines": settings.encoded_lines,
        "sKSpace.lPartitions": settings.slices if settings.three_d else 64,
        "sKSpace.ucDimension": 4 if settings.three_d else 2,
        "sKSpace.ucTrajectory": 1,
        "sPat.lAccelFactPE": settings.acceleration,
        "sPat.lAccelFact3D": settings.partition_acceleration,
        "sSliceAcceleration.lMultiBandFactor": settings.multiband if is_product else 1,
        "sSliceArray.lSize": n_slices,
    }
    if _is_cmrr(scene):
        values["sWipMemBlock.alFree[13]"] = settings.multiband
    elif settings.multiband > 1 and is_product:
        values["sSliceAcceleration.lFOVShiftFactor"] = abs(settings.fov_shift)
    for echo, te_ms in enumerate(settings.te_ms):
        values[f"alTE[{echo}]"] = round(te_ms * 1000)
        values[f"sRXSPEC.alDwellTime[{echo}]"] = round(settings.dwell_us * 1000)
    for index in range(n_slices):
        prefix = f"sSliceArray.asSlice[{index}]"
        values[f"{prefix}.dThickness"] = float(settings.slice_mm * settings.slices / n_slices)
        values[f"{prefix}.dReadoutFOV"] = float(settings.fov_mm)
        values[f"{prefix}.dPhaseFOV"] = settings.voxel_mm[1] * settings.matrix[1]
        if settings.phase_polarity == "rotated":
            values[f"{prefix}.dInPlaneRot"] = np.pi
        for axis, key in enumerate(("dSag", "dCor", "dTra")):
            values[f"{prefix}.sPosition.{key}"] = settings.slice_centre(index)[axis]
            values[f"{prefix}.sNormal.{key}"] = settings.directions[2, axis]
    is_vb = settings.format == "twix-vb"
    coils = "asCoilSelectMeas[0]" if is_vb else "sCoilSelectMeas.aRxCoilSelectData[0]"
    # As on scanners, the list is not in channel order.
    for index, channel in enumerate(reversed(range(settings.channels))):
        prefix = f"{coils}.asList[{index}]"
        values[f"{prefix}.l{'Rx' if is_vb else 'ADC'}ChannelConnected"] = channel + 1
        values[f"{prefix}.sCoilElementID.tCoilID"] = '"Array"'
        values[f"{prefix}.sCoilElementID.lCoilCopy"] = 1
        values[f"{prefix}.sCoilElementID.tElement"] = f'"E{channel + 1}"'
    return values
