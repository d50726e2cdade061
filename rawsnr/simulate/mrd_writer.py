"""Simulated lines as an ISMRMRD file: HDF5, or the message stream."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import h5py
import ismrmrd
import numpy as np
from ismrmrd import xsd
from ismrmrd.hdf5 import acquisition_dtype, acquisition_header_dtype

from rawsnr.simulate import sequence
from rawsnr.simulate.noncartesian import NonCartesianEncoding
from rawsnr.simulate.scene import Scene
from rawsnr.simulate.sequence import Lines

_FLAGS = {
    sequence.NOISE: ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    sequence.REFERENCE: ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
    sequence.ALSO_IMAGE: ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,
    sequence.REFLECT: ismrmrd.ACQ_IS_REVERSE,
    sequence.FEEDBACK: ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    sequence.NAVIGATOR: ismrmrd.ACQ_IS_PHASECORR_DATA,
    sequence.LAST: ismrmrd.ACQ_LAST_IN_MEASUREMENT,
}
_RENAMED = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2", "echo": "contrast"}


def write_hdf5(path: Path, scene: Scene) -> None:
    with h5py.File(path, "w") as file:
        _write_group(file.create_group("dataset"), scene, "simulated", sequence.acquisition(scene))
        if sequence.has_prescan(scene):
            _write_group(
                file.create_group("prescan"), scene, "AdjCoilSens", sequence.prescan(scene)
            )


def _write_group(group: h5py.Group, scene: Scene, name: str, lines: Iterator[Lines]) -> None:
    group.create_dataset("xml", (1,), h5py.string_dtype("ascii"))[0] = _xml(scene, name)
    data = group.create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(1,))
    for labels, samples in lines:
        records = np.zeros(len(labels), acquisition_dtype)
        records["head"] = _heads(scene, name, labels, samples)
        k = _trajectory(scene, name, labels)
        for record, path, line in zip(records, k, np.ascontiguousarray(samples), strict=True):
            record["traj"], record["data"] = path.ravel(), line.view("f4").ravel()
        data.resize((len(data) + len(records),))
        data[-len(records) :] = records


def write_stream(path: Path, scene: Scene) -> None:
    xml = _xml(scene, "simulated")
    with path.open("wb") as file:
        file.write(struct.pack("<HI", 3, len(xml)) + xml)
        for labels, samples in sequence.acquisition(scene):
            k = _trajectory(scene, "simulated", labels)
            parts = [
                ("id", "<u2"),
                ("head", acquisition_header_dtype),
                ("traj", "<f4", k.shape[1:]),
                ("data", "<c8", samples.shape[1:]),
            ]
            messages = np.zeros(len(labels), parts)
            messages["id"], messages["traj"], messages["data"] = 1008, k, samples
            messages["head"] = _heads(scene, "simulated", labels, samples)
            file.write(messages.tobytes())
        file.write(struct.pack("<H", 4))


def _trajectory(scene: Scene, name: str, labels: np.ndarray) -> np.ndarray:
    """(line, sample, 2) as planned, so without the gradients' delay. Other lines have none."""
    if not _has_trajectory(scene, name, labels):
        return np.zeros((len(labels), 0), "f4")
    encoding = cast(NonCartesianEncoding, scene.encoding)
    return encoding.trajectory(labels["line"], labels["repetition"]).astype("f4")


def _has_trajectory(scene: Scene, name: str, labels: np.ndarray) -> bool:
    is_noise = name == "AdjCoilSens" or np.any(labels["flags"] & sequence.NOISE)
    return scene.settings.has_trajectory and not is_noise


def _heads(scene: Scene, name: str, labels: np.ndarray, samples: np.ndarray) -> np.ndarray:
    settings, encoding = scene.settings, scene.encoding
    heads = np.zeros(len(labels), acquisition_header_dtype)
    heads["version"], heads["acquisition_time_stamp"] = 1, labels["ticks"]
    for bit, flag in _FLAGS.items():
        heads["flags"][labels["flags"] & bit > 0] |= np.uint64(1 << (flag - 1))
    heads["available_channels"] = heads["active_channels"] = samples.shape[1]
    heads["number_of_samples"], heads["center_sample"] = samples.shape[2], encoding.centre_sample
    heads["trajectory_dimensions"] = 2 * _has_trajectory(scene, name, labels)
    is_prescan = name == "AdjCoilSens"
    noise_dwell = sequence.PRESCAN_DWELL_US if is_prescan else sequence.inline_noise_dwell_us(scene)
    heads["sample_time_us"] = np.where(
        labels["flags"] & sequence.NOISE, noise_dwell, settings.dwell_us
    )
    if settings.reference_dwell_us:
        is_reference = (
            labels["flags"] & (sequence.REFERENCE | sequence.ALSO_IMAGE) == sequence.REFERENCE
        )
        heads["sample_time_us"][is_reference] = settings.reference_dwell_us
    centres = np.array([settings.slice_centre(index) for index in settings.acquisition_order])
    heads["position"] = centres[labels["slice"]]
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = settings.directions
    for counter in sequence.COUNTERS:
        heads["idx"][_RENAMED.get(counter, counter)] = labels[counter]
    if settings.siemens:
        heads["idx"]["user"][:, 5] = encoding.centre_line - encoding.covered[0]
        heads["idx"]["user"][:, 6] = settings.slices // 2 if settings.three_d else 0
    return heads


def _xml(scene: Scene, name: str) -> bytes:
    settings = scene.settings
    header = xsd.ismrmrdHeader(
        measurementInformation=xsd.measurementInformationType(
            patientPosition=xsd.patientPositionType.HFS, protocolName=name
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="SIEMENS" if settings.siemens else "Other",
            systemModel="Simulator",
            receiverChannels=settings.channels,
            coilLabel=[
                xsd.coilLabelType(coilNumber=channel, coilName=f"Array:1:E{channel + 1}")
                for channel in range(settings.channels)
            ],
        ),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=123_200_000),
        encoding=[_encoding(scene)],
        sequenceParameters=xsd.sequenceParametersType(
            TR=[settings.tr_s * 1000.0],
            TE=[float(te) for te in settings.te_ms],
            echo_spacing=[scene.encoding.echo_spacing_us / 1000] * settings.is_epi,
            flipAngle_deg=[float(settings.flip_angle)],
        ),
    )
    return str(xsd.ToXML(header)).encode()


def _multiband(scene: Scene) -> "xsd.parallelImagingType | None":
    settings = scene.settings
    if settings.multiband == 1 or settings.multiband_layout != "product":
        return None
    gap = settings.slice_mm * settings.slices / settings.multiband
    return xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(
            kspace_encoding_step_1=settings.acceleration, kspace_encoding_step_2=1
        ),
        multiband=xsd.multibandType(
            spacing=[xsd.multibandSpacingType(dZ=[gap])],
            deltaKz=1 / abs(settings.fov_shift),
            multiband_factor=settings.multiband,
            calibration=xsd.multibandCalibrationType.SEPARABLE2_D,
            calibration_encoding=0,
        ),
    )


def _encoding(scene: Scene) -> "xsd.encodingType":
    settings, encoding = scene.settings, scene.encoding
    depth = settings.slices if settings.three_d else 1
    oversampling = 1 if settings.has_trajectory else 2  # a trajectory's ±0.5 spans this matrix

    def space(x: int, y: int) -> "xsd.encodingSpaceType":
        size = (settings.voxel_mm * [x, y, depth]).tolist()
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=x, y=y, z=depth),
            fieldOfView_mm=xsd.fieldOfViewMm(x=size[0], y=size[1], z=size[2]),
        )

    def counted(count: int, centre: int = 0) -> "xsd.limitType":
        return xsd.limitType(minimum=0, maximum=count - 1, center=int(centre))

    timing = {
        "rampUpTime": encoding.ramp_us,
        "rampDownTime": encoding.ramp_us,
        "flatTopTime": encoding.flat_us,
        "acqDelayTime": round(encoding.delay_us),
        "numSamples": encoding.n_samples,
    }
    ramp = xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI",
        userParameterLong=[xsd.userParameterLongType(name=k, value=v) for k, v in timing.items()],
        userParameterDouble=[
            xsd.userParameterDoubleType(name="dwellTime", value=settings.dwell_us)
        ],
    )
    return xsd.encodingType(
        encodedSpace=space(oversampling * settings.matrix[0], settings.encoded_lines),
        reconSpace=space(*settings.matrix),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=counted(
                len(encoding.covered), encoding.centre_line - encoding.covered[0]
            ),
            kspace_encoding_step_2=counted(depth, depth // 2),
            slice=counted(settings.slices // depth),
            repetition=counted(settings.volumes),
        ),
        trajectory=xsd.trajectoryType(settings.sequence),
        parallelImaging=_multiband(scene),
        trajectoryDescription=ramp if encoding.is_ramped else None,
    )
