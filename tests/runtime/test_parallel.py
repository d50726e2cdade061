"""Threads and a real local Dask cluster give the same maps."""

import os
import signal
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

import rawsnr
from rawsnr.stats.signal import SignalMean
from tests import pulseq_scans

BANDS = {"multiband": 2, "slice_mm": 20.0, "channels": 8}
SLAB = {"three_d": True, "acceleration": 2, "sequence": "cartesian"}
SPOKES = {"sequence": "radial", "turning": True, "gradient_delay": 0.5}
ARMS = {"sequence": "spiral", "arms": 2, "three_d": True}


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same_maps(result, expected):
    assert result.maps.keys() == expected.maps.keys()
    for name, values in expected.maps.items():
        np.testing.assert_array_equal(result.maps[name], values, name)


def assert_same_on_a_cluster(client, workflow, path, **options):
    """Compares the maps, masks, arrays and summary, and returns the cluster's result."""
    with get_task_stream(client) as stream:
        result = workflow(path, executor=client, **options)
    assert stream.data, "no task ran on the cluster"
    expected = workflow(path, **options)
    assert_same_maps(result, expected)
    for part in ("masks", "arrays", "affines"):
        np.testing.assert_equal(getattr(result, part), getattr(expected, part), part)
    assert result.summary | {"settings": None} == expected.summary | {"settings": None}
    return result


def test_the_number_of_threads_changes_nothing(simulate):
    path = simulate(slices=5, volumes=10, acceleration=2).path
    assert_same_maps(*(rawsnr.measure_snr(path, jobs=jobs, replicas=5) for jobs in (1, 3)))


@pytest.mark.parametrize(
    ("workflow", "settings", "options"),
    [
        (rawsnr.measure_snr, {"acceleration": 2, "format": "ismrmrd"}, {"combine": "optimal"}),
        (rawsnr.reconstruct, {"three_d": True}, {}),
        (rawsnr.measure_snr, BANDS, {}),
        (rawsnr.measure_snr, SLAB, {"combine": "optimal"}),
        (rawsnr.analyze_pnc, {}, {"lambda_": 0.01}),
        (rawsnr.compare_weights, {}, {"methods": ["rss"], "combine": {"own": lambda s: s.signal}}),
    ],
)
def test_a_cluster_gives_the_same_maps(simulate, client, workflow, settings, options):
    path = simulate(slices=4, volumes=24, **settings).path
    assert_same_on_a_cluster(client, workflow, path, **options)


def test_a_cluster_gives_the_same_coil_check(simulate, client):
    baseline = rawsnr.check_coil(simulate(slices=4).path)
    path = simulate(slices=4, weak_element=(1, 0.3), seed=1).path
    result = assert_same_on_a_cluster(client, rawsnr.check_coil, path, bands=[2], baseline=baseline)
    assert [row["status"] for row in result.table("elements")] == ["ok", "weak", "ok", "ok"]


def test_a_cluster_gives_the_same_activation(simulate, client, tmp_path):
    events = tmp_path / "events.tsv"
    events.write_text("onset\tduration\ttrial_type\n10\t15\tgo\n35\t0\tstop\n50\t15\tgo\n")
    options = {"methods": ["optimal"], "events": events, "condition": "go"}
    path = simulate(slices=4, volumes=24).path
    result = assert_same_on_a_cluster(client, rawsnr.compare_weights, path, **options)
    assert result.summary["task"]["other_conditions"] == ["stop"]


@pytest.mark.parametrize("workflow", [rawsnr.measure_snr, rawsnr.reconstruct])
@pytest.mark.parametrize(("settings", "combine"), [(SPOKES, "rss"), (ARMS, "optimal")])
def test_a_cluster_grids_alike(simulate, client, workflow, settings, combine):
    path = simulate(format="ismrmrd", matrix=(16, 16), slices=2, volumes=3, **settings).path
    assert_same_on_a_cluster(client, workflow, path, combine=combine)


def test_the_command_line_reaches_a_scheduler(simulate, client, results):
    path = simulate(slices=2).path
    remote = results("snr", path, "--scheduler", client.scheduler.address)
    assert np.array_equal(remote["snr0"], results("snr", path)["snr0"])


def test_a_workers_error_is_the_usual_message(simulate, client):
    with pytest.raises(rawsnr.RawSnrError, match="must return"):
        rawsnr.measure_snr(simulate().path, combine=lambda _: np.ones(9), executor=client)


@pytest.mark.parametrize("kind", ["multiband", "slab", "pulseq"])
def test_a_killed_worker_loses_nothing(simulate, client, tmp_path, long_only, kind):
    long_only(kind != "multiband")
    mark = tmp_path / "killed"
    if kind == "pulseq":
        path = pulseq_scans.scan(pulseq_scans.epi(volumes=3), tmp_path / "scan", depth=3).path
    else:
        path = simulate(slices=6, volumes=4, **BANDS if kind == "multiband" else SLAB).path

    def dies_once(statistics):
        if statistics.index == 1 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return statistics.signal

    survived = rawsnr.measure_snr(path, combine=dies_once, executor=client)
    assert mark.exists()
    assert_same_maps(survived, rawsnr.measure_snr(path, combine=dies_once))


def test_slices_find_their_weights_at_the_same_time(simulate, monkeypatch):
    meeting, add = threading.Barrier(2, timeout=60), SignalMean.add

    def add_together(self, image):
        if not self.count:
            meeting.wait()  # breaks if one slice's mean has to wait for the other's
        return add(self, image)

    monkeypatch.setattr(SignalMean, "add", add_together)
    rawsnr.measure_snr(simulate(slices=2, volumes=8).path, combine="optimal", jobs=2)
    assert not meeting.broken
