"""The ways in which ISMRMRD files write spokes and spirals."""

import pickle

import numpy as np
import pytest
from pytest import approx

import rawsnr
from tests import editing

SIZE, FOV_M = 24, 0.192


@pytest.fixture(params=["radial", "spiral"])
def path(simulate, request):
    settings = {"channels": 2, "matrix": (SIZE, SIZE), "volumes": 2, "turning": True}
    return simulate(format="ismrmrd", sequence=request.param, **settings).path


def rewrite(path, change, **storage):
    """Apply `change(k, head)` to each `traj`, and return them as they were, in cycles per FOV."""
    with editing.mrd(path, **storage) as groups:
        records, before = groups["dataset"].records, []
        for index in np.flatnonzero(records["head"]["trajectory_dimensions"]):
            before.append(k := records["traj"][index].reshape(-1, 2))
            values = np.array(change(k.copy(), records["head"][index]), np.float32)
            records["traj"][index] = values.ravel()
            records["head"]["trajectory_dimensions"][index] = values.shape[1]
    return SIZE * np.array(before)


def read(path):
    scan = pickle.loads(pickle.dumps(rawsnr.open_scan(path)))
    return scan, np.flatnonzero(scan.lines["kind"] == 0)


@pytest.mark.parametrize(
    "unit", [1, 2, 2 * np.pi, SIZE, SIZE / FOV_M, 2 * np.pi * SIZE / FOV_M], ids="{:.3g}".format
)
def test_every_usual_unit(path, unit):
    expected = rewrite(path, lambda k, _: unit * k)
    scan, lines = read(path)
    assert scan.trajectory.of(lines) == approx(expected, abs=1e-4)
    assert scan.trajectory.weights(lines) is None and not scan.warnings


@pytest.mark.parametrize("with_kz", [False, True])
def test_weights_as_a_further_dimension(path, with_kz):
    def weighted(k, _):
        return np.column_stack([k, *[0 * k[:, 0]] * with_kz, 1e-4 * np.hypot(*k.T)])

    expected = rewrite(path, weighted, compression="gzip")
    scan, lines = read(path)
    assert scan.trajectory.of(lines) == approx(expected, abs=1e-4)
    assert scan.trajectory.weights(lines) == approx(1e-4 * np.hypot(*expected.T).T / SIZE, rel=1e-4)


def test_counters_and_header_need_not_tell_of_the_readouts(path):
    def uncounted(k, head):
        head["idx"]["kspace_encode_step_1"] = 0
        return k

    expected = rawsnr.reconstruct(path).maps["image"]
    rewrite(path, uncounted)
    with editing.mrd(path) as groups:
        xml = groups["dataset"].xml
        for name in (b">radial<", b">goldenangle<", b">spiral<"):
            groups["dataset"].xml = xml = xml.replace(name, b">cartesian<")
    assert rawsnr.reconstruct(path).maps["image"] == approx(expected, rel=1e-4)


def test_discarded_samples_may_lie_anywhere(path):
    def spoiled(k, head):
        head["discard_pre"], head["discard_post"], k[0], k[-1] = 1, 1, np.nan, 1e9
        return k

    expected = rewrite(path, spoiled)
    scan, lines = read(path)
    assert scan.trajectory.of(lines)[:, 1:-1] == approx(expected[:, 1:-1], abs=1e-4)


def test_kz_numbers_the_partitions_of_a_stack(simulate):
    def with_kz(k, head):
        kz, head["idx"]["kspace_encode_step_2"] = head["idx"]["kspace_encode_step_2"] / 4 - 0.5, 0
        return np.c_[k, np.full(len(k), kz)]

    settings = {"channels": 2, "matrix": (SIZE, SIZE), "slices": 4, "three_d": True}
    path = simulate(format="ismrmrd", sequence="radial", **settings).path
    expected = rawsnr.reconstruct(path).maps["mean"]
    rewrite(path, with_kz)
    assert rawsnr.reconstruct(path).maps["mean"] == approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda k, _: np.r_[k[:-1], [[np.nan, 0]]], "NaN"),
        (lambda k, _: 1e6 * k, "no known unit"),
        (lambda k, _: k + 0.5, "no known unit"),
        (lambda k, _: k[:, :0], "has none"),
        (lambda k, _: k.T.reshape(-1, 2), "non-Cartesian"),
        (lambda k, head: np.c_[k, k[:, 0] * np.cos(head["scan_counter"])], "3D radial"),
    ],
)
def test_what_cannot_be_gridded_is_refused_with_its_cause(path, refusal, change, cause):
    rewrite(path, change)
    assert cause in refusal("recon", path)


@pytest.mark.parametrize(
    "flatten", [[[1e-30, 0], [0, 1]], [[0.3, 0.4], [0.3, 0.4]], np.eye(2) / 1e6]
)
def test_a_later_volume_that_covers_no_area_is_refused(path, refusal, flatten):
    rewrite(path, lambda k, head: k @ flatten if head["idx"]["repetition"] else k)
    assert "lies on a line or in a point" in refusal("recon", path)
