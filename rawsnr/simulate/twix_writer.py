"""Simulated lines as a TWIX file."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from rawsnr.simulate.scene import Scene
from rawsnr.simulate.sequence import COUNTERS, Lines, acquisition, has_prescan, prescan
from rawsnr.simulate.twix_protocol import protocol_bytes

_ACQEND, _ONLINE, _SYNCDATA = 1, 1 << 3, 1 << 5
_OPENING = [("dma", "<u4"), ("uid", "<i4"), ("counter", "<u4"), ("ticks", "<u4"), ("pmu", "<u4")]
_LOOPS = [
    ("flags", "<u8"),
    ("samples", "<u2"),
    ("channels", "<u2"),
    *((name, "<u2") for name in COUNTERS),
    ("ice_counters_and_cutoff", "V14"),
    ("centre_sample", "<u2"),
    ("coil_select", "<u2"),
    ("offcentre", "<f4"),
    ("since_rf", "<u4"),
    ("centre_line", "<u2"),
    ("centre_partition", "<u2"),
]
_PLACE = [("position", "<f4", 3), ("quaternion", "<f4", 4)]
_VB_HEAD = np.dtype([*_OPENING, *_LOOPS, ("free", "V16"), *_PLACE, ("id", "<u2"), ("table", "<u2")])
_VD_HEAD = np.dtype([*_OPENING, ("table", "V20"), *_LOOPS, *_PLACE, ("free", "V64")])
_VD_CHANNEL = np.dtype([("length", "<u4"), ("copies", "V20"), ("id", "<u2"), ("check", "V6")])
_FIRST_MEASUREMENT = 10240


def write_twix(path: Path, scene: Scene) -> None:
    measurements = [("AdjCoilSens", prescan(scene))] if has_prescan(scene) else []
    measurements.append(("simulated", acquisition(scene)))
    with path.open("wb") as file:
        if scene.settings.format == "twix-vb":
            _write_measurement(file, scene, *measurements[0])
            return
        table = struct.pack("<II", 0, len(measurements))
        file.seek(_FIRST_MEASUREMENT)
        for number, (name, lines) in enumerate(measurements, 1):
            start = file.tell()
            _write_measurement(file, scene, name, lines)
            length = file.tell() - start
            table += struct.pack("<IIQQ64s64s", number, number, start, length, b"", name.encode())
            file.write(bytes(-file.tell() % 512))
        file.seek(0)
        file.write(table)


def _write_measurement(file: BinaryIO, scene: Scene, name: str, lines: Iterator[Lines]) -> None:
    is_vb = scene.settings.format == "twix-vb"
    file.write(protocol_bytes(scene, name))
    count = 0
    for labels, samples in lines:
        records = _records(scene, labels, samples, count, is_vb)
        count += len(labels)
        middle = (len(records) + 1) // 2
        file.write(records[:middle].data)
        if not is_vb:  # VB readers do not all skip it
            file.write(_marker(_SYNCDATA, struct.pack("<I52sI", 100, b"SIMULATED", 0), is_vb))
        file.write(records[middle:].data)
    file.write(_marker(_ACQEND, b"", is_vb))


def _marker(flag: int, payload: bytes, is_vb: bool) -> bytes:
    head = np.zeros(1, _VB_HEAD if is_vb else _VD_HEAD)
    length = head.itemsize + (128 if is_vb else 160)
    head["dma"], head["flags"] = length, flag
    if is_vb:
        head["samples"], head["channels"] = 16, 1
    return (head.tobytes() + payload).ljust(length, b"\0")


def _records(
    scene: Scene, labels: np.ndarray, samples: np.ndarray, count: int, is_vb: bool
) -> np.ndarray:
    settings, encoding = scene.settings, scene.encoding
    n_lines, n_channels, n_samples = samples.shape
    channel = np.dtype([("head", _VB_HEAD if is_vb else _VD_CHANNEL), ("data", "<c8", n_samples)])
    line = [("head", _VD_HEAD)] * (not is_vb) + [("channels", channel, (n_channels,))]
    records = np.zeros(n_lines, line)
    head = np.zeros(n_lines, _VB_HEAD if is_vb else _VD_HEAD)
    for name in ("ticks", *COUNTERS):
        head[name] = labels[name]
    head["dma"], head["counter"] = records.itemsize, count + 1 + np.arange(n_lines)
    head["flags"] = labels["flags"] | _ONLINE
    head["samples"], head["channels"] = n_samples, n_channels
    head["centre_sample"] = encoding.centre_sample
    head["centre_line"] = encoding.centre_line - encoding.covered[0]
    head["centre_partition"] = settings.slices // 2 if settings.three_d else 0
    centres = np.array([settings.slice_centre(index) for index in settings.acquisition_order])
    head["position"] = centres[labels["slice"]]
    head["offcentre"] = encoding.is_ramped * (head["position"] @ settings.directions[0])
    head["quaternion"] = np.roll(
        Rotation.from_matrix(settings.directions[[1, 0, 2]].T).as_quat(), 1
    )
    if is_vb:
        records["channels"]["head"] = head[:, None]
    else:
        records["head"] = head
        records["channels"]["head"]["length"] = channel.itemsize << 8
    records["channels"]["head"]["id"] = np.arange(n_channels)
    records["channels"]["data"] = samples
    return records.view(np.uint8).reshape(n_lines, -1)
