"""Every kind of result: its files and keys, and its report in a browser."""

import json
import re
import sys
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from pytest import approx

import rawsnr
from rawsnr.cli import main
from rawsnr.grid import Grid
from rawsnr.report import page as report_page
from rawsnr.report.material import Material
from rawsnr.workflows import demo
from tests.support import Saved, write_nifti

COMMON = {"format", "rawsnr", "command", "inputs", "settings", "warnings", "noise", "regions"}
NOISE = {"source", "channels", "samples", "dwell_us", "bandwidth", "b", "mean_correlation"}
ODD_NAME = "é $x_$ <b>&[red]\"'"
SMALL = {"channels": 4, "matrix": (24, 20), "noise_lines": 32}
# The maps that a command must write, and further keys of its regions.
KINDS = {
    "recon": (["image", "channel_images"], []),
    "snr": (["mean", "snr0", "snr0_apparent", "kappa", "tsnr"], []),
    "coil": (["snr0"], []),
    "kappa": (
        ["kappa_fit", "lambda", "kappa_true", "validation_ratio"],
        ["fits", "validation_ratio_sd"],
    ),
    "pnc": (["alpha_run-1", "alpha_run-3"], ["fits"]),
    "weights": (["tsnr_held_out_starc", "tsnr_held_out_rss"], ["methods"]),
    "stability": (["sfnr", "sw_sfnr", "bg_sfnr"], []),
    **dict.fromkeys(
        ("bids", "demo", "fit", "group", "trend", "noise", "design", "montecarlo", "simulate"),
        ([], []),
    ),
}
FORMAT_1 = Path(__file__).parents[1] / "io/format-1"
PICTURE = "canvas => canvas.toDataURL()"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The saved result of a command, made once."""
    folder = tmp_path_factory.mktemp("reports")
    settings = SMALL | {"slices": 2, "volumes": 26, "no_rf_volumes": 2, "signal_noise": 0.01}
    simulated = [
        rawsnr.simulate_run(folder / f"{ODD_NAME} {a}.dat", flip_angle=a, seed=a, **settings)
        for a in (90, 15, 30)
    ]
    runs, first = [each.path for each in simulated], simulated[0]
    mask = ["--mask", write_nifti(folder / f"{ODD_NAME}.nii", first.maps["labels"], first.affine)]
    table = folder / "table.csv"
    table.write_text("subject,snr,tsnr\n=a,80,50\n=a,200,75\n<b>,90,52\n<b>,300,80\n")
    for name in ("kappa", "stability"):
        (folder / f"{name}.json").write_bytes((FORMAT_1 / f"{name}.json").read_bytes())
    arguments = {
        "recon": [runs[0], "--channel-images", "--phase", *mask],
        "bids": [runs[0], "--subject", 1, "--task", "a"],
        "snr": [runs[0], *mask],
        "coil": [runs[0], *mask],
        "kappa": [*runs, *mask],
        "pnc": [*runs, "--voxel", "12,12,0", *mask],
        "weights": [runs[0], *mask],
        "stability": [*runs[:2], "--isfnr", 1330, *mask],
        "demo": [],
        "fit": [table],
        "group": [FORMAT_1 / "kappa.json", folder / "kappa.json"],
        "trend": [FORMAT_1 / "stability.json", folder / "stability.json"],
        "noise": [runs[0]],
        "design": ["--t1", 1.9, "--tr", 3, "--snr", 300],
        "montecarlo": ["--designs", 20, "--fits", 20],
        "simulate": ["--channels", 2, "--volumes", 1, "--subject", "brain"],
    }

    @cache
    def make(kind):
        with patch.dict(demo._DEMO, SMALL | {"volumes": 12}):
            assert main([kind, *map(str, arguments[kind]), "-o", str(folder / kind)]) == 0
        return Saved(next((folder / kind).rglob("summary.json")).parent)

    return make


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    """As a fixture, it puts one kind's tests next to each other, and so mostly on one worker."""
    return request.param


def test_every_kind_is_listed():
    assert set(KINDS) == set(report_page._TITLES)


def test_files_keys_and_text(made, kind):
    saved, (maps, keys) = made(kind), KINDS[kind]
    summary, page = saved.summary, (saved.folder / "report.html").read_text("utf-8")
    assert saved.files == set(summary["files"]) >= {f"{name}.nii.gz" for name in maps}
    assert set(summary) >= COMMON and (summary["format"], summary["command"]) == (1, kind)
    assert len(summary["answer"]["text"]) >= 2 and "None" not in " ".join(summary["answer"]["text"])
    assert "<b>" not in page and page.count("<script") == 1 and "<h2>Methods</h2>" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    if maps:
        means = [name for name in maps if "image" not in name]
        assert set(summary["noise"]) >= NOISE
        assert set(summary["regions"][ODD_NAME]) >= {"voxels", *means, *keys}
    if kind == "bids":
        assert "Over time" in page and "$x_$" not in page  # a raw file's name may be a person's
    if kind == "fit":
        assert "\t'=a\t" in (saved.folder / "subjects.tsv").read_text()  # no spreadsheet formula


def test_loaded_shown_and_saved_again(made, kind, tmp_path):
    saved = made(kind)
    result = rawsnr.load_result(saved.folder)
    assert result.summary == saved.summary and len(repr(result)) < 450
    assert "<img" in result._repr_html_() and "<b>" not in result._repr_html_()
    cells = [cell for row in result.table() for cell in row.values()]
    assert cells and not any(isinstance(cell, list | dict) for cell in cells)
    result.save(tmp_path)
    assert Saved(tmp_path).files == saved.files


def test_in_a_browser(made, kind, visit):
    saved = made(kind)
    with visit(saved.folder) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
        assert page.locator("#answer p").all_text_contents() == saved.summary["answer"]["text"]
        assert page.locator("figure").count()
        n_maps = sum(name.endswith(".nii.gz") for name in saved.files)
        assert page.locator("#maps .view, #elements").count() == n_maps
        if KINDS[kind][0]:
            assert f"{ODD_NAME} 90.dat" in page.locator(".course h3").first.text_content()
            assert "volumes 24 to 25." in page.locator(".left-out").first.text_content()
            canvas = page.locator("#maps .picture canvas").first
            before = canvas.evaluate(PICTURE)
            page.get_by_role("slider").first.press("ArrowLeft")
            assert canvas.evaluate(PICTURE) != before


def view_of(page, name):
    return page.locator(".view", has=page.get_by_text(re.compile(f"^{name}:")))


def shown(view):
    """The voxel and the value that a map reads out."""
    place, value = view.locator("output").text_content().removeprefix("Voxel ").split(": ")
    number = np.nan if value == "undefined" else float(value.removeprefix("≈ "))
    return tuple(map(int, place.split(", "))), number


def test_pointer_touch_and_keys_read_the_files_values(made, visit):
    saved = made("snr")
    with visit(saved.folder) as page:
        views = {name: view_of(page, name) for name in ("tsnr", "mean")}
        canvas = views["tsnr"].locator(".picture canvas")
        box = canvas.bounding_box()

        def at(x, y):
            return {"x": (x + 0.5) / 24 * box["width"], "y": (y + 0.5) / 20 * box["height"]}

        for act, voxel in (
            (lambda: canvas.hover(position=at(7, 12)), (7, 12, 1)),
            (lambda: canvas.tap(position=at(15, 3)), (15, 3, 1)),
            (lambda: canvas.press("ArrowDown"), (15, 4, 1)),
            (lambda: canvas.press("PageDown"), (15, 4, 0)),
        ):
            act()
            for name, view in views.items():
                assert shown(view) == (voxel, approx(saved[name][voxel], rel=6e-4))


def test_the_mosaic_shows_every_slice_and_reads_its_values(made, visit):
    saved = made("snr")
    with visit(saved.folder) as page:
        page.get_by_label("All slices as a mosaic").check()
        view = view_of(page, "snr0")
        assert view.locator(".tiles span").all_text_contents() == ["0", "1"]
        canvas = view.locator(".picture canvas")
        box = canvas.bounding_box()
        for z in (0, 1):
            x, y = (24 * z + 7.5) / 48 * box["width"], 12.5 / 20 * box["height"]
            canvas.hover(position={"x": x, "y": y})
            assert shown(view) == ((7, 12, z), approx(saved["snr0"][7, 12, z], rel=6e-4))
        assert page.evaluate("document.documentElement.scrollWidth") <= 420


def test_snr_and_tsnr_share_a_scale_however_far_apart(simulate, results, visit):
    run = simulate(snr=500, signal_noise=0.03, volumes=12, **SMALL)
    saved, inside = results("snr", run.path, report=True), run.maps["labels"] > 0
    with visit(saved.folder) as page:

        def top(name):
            return float(view_of(page, name).locator(".scale span").last.text_content())

        assert top("tsnr") == top("snr0") > np.percentile(saved["snr0"][inside], 90)
        page.get_by_label("One colour scale").uncheck()
        assert np.median(saved["tsnr"][inside]) < top("tsnr") < 0.3 * top("snr0")


def test_a_region_is_outlined_where_it_lies(simulate, results, visit, tmp_path):
    run, box = simulate(slices=2, **SMALL), np.zeros((24, 20, 2))
    box[5:12, 8:11, 1] = 1
    mask = write_nifti(tmp_path / "box.nii", box, run.affine)
    with visit(results("snr", run.path, "--mask", mask, report=True).folder) as page:
        path = view_of(page, "snr0").locator("path")
        bounds = "p => { const b = p.getBBox(); return [b.x, b.y, b.width, b.height]; }"
        assert path.evaluate(bounds) == [5, 8, 7, 3]
        page.get_by_label("All slices as a mosaic").check()
        assert path.evaluate(bounds) == [24 + 5, 8, 7, 3]
        page.get_by_label("Outline box").uncheck()
        assert not path.is_visible()


def test_the_demo_opens_with_its_validation_ratio(made):
    summary = made("demo").summary
    ratio = summary["regions"]["object"]["validation_ratio"]
    assert summary["answer"]["text"][0].startswith(f"The validation ratio is {ratio:.2f} ± ")


@pytest.mark.parametrize("switch", ["--quiet", "--no-report"])
def test_the_terminal_has_the_answer_and_the_files_once(simulate, cli, tmp_path, switch):
    printed = cli("snr", simulate(volumes=8).path, "--estimate-noise", switch, "-o", tmp_path / "a")
    saved = Saved(tmp_path / "a")
    for text in (*saved.summary["answer"]["text"], *saved.files):
        assert printed.out.count(text) == 1, text


def test_five_echoes_of_72_slices_fit_and_keep_their_values(made, visit, tmp_path, figure):
    shape, generator = (104, 90, 72), np.random.default_rng(0)
    radius = np.linalg.norm(np.indices(shape).T / np.array(shape) - 0.5, axis=-1).T
    level = np.where(radius < 0.47, 100 - 80 * radius, 2)
    noisy = (level * generator.lognormal(0, 0.1, shape)).astype(np.float32)
    stems = ("mean", "snr0", "snr0_apparent", "kappa", "gfactor", "tsnr", "leakage")
    maps = {f"{stem}_echo-{echo}": noisy for echo in range(1, 6) for stem in stems}
    maps["<unknown>"] = -1e-7 * noisy
    grids = dict.fromkeys(maps, Grid(shape, np.eye(4)))
    report_page.write_report(
        Material(made("snr").summary, maps, grids, {}), tmp_path / "report.html"
    )
    assert figure("MB", (tmp_path / "report.html").stat().st_size / 1e6) < 15
    with visit(tmp_path) as page:
        titles = page.locator("#maps h3").all_text_contents()
        assert titles[titles.index("g-factor, echo-2") + 1] == "Leakage, echo-2"
        assert titles[-1] == "<unknown>" and len(titles) == len(maps)
        stated = float(re.search(r"at most ([\d.]+)%", page.inner_text("body"))[1]) / 100
        voxel, value = shown(page.locator("#maps .view").last)
        assert voxel == (52, 45, 36) and stated <= 0.02
        assert value == approx(maps["<unknown>"][voxel], rel=stated + 0.005)


def test_a_realigned_run_shows_its_six_parameters(simulate, results):
    saved = results("snr", simulate(volumes=14).path, "--realign", "--discard", 1, report=True)
    page = (saved.folder / "report.html").read_text("utf-8")
    assert "Turn (°)" in page and "Rough shift" not in page and "volumes 0." in page
    assert "and the motion parameters" in page


@pytest.mark.parametrize("name", ["kappa", "stability"])
def test_a_summary_of_format_1_gives_a_report(name, tmp_path):
    summary = json.loads((FORMAT_1 / f"{name}.json").read_text("utf-8"))
    report_page.write_report(Material(summary, {}, {}, {}), tmp_path / "report.html")
    region = summary["regions"]["object"]
    value = region["sfnr"] if name == "stability" else region["kappa_true"]
    assert f" is {value:.3g}" in (tmp_path / "report.html").read_text("utf-8")


def test_the_snr_report_needs_no_matplotlib(simulate, tmp_path, monkeypatch):
    result = rawsnr.measure_snr(simulate(volumes=8).path)
    monkeypatch.setattr(rawsnr, "report", rawsnr.report)
    with patch.dict(sys.modules):
        for name in [each for each in sys.modules if each.startswith(("rawsnr.report", "matplo"))]:
            del sys.modules[name]
        result.save(tmp_path / "out")
        assert "rawsnr.report.page" in sys.modules and "matplotlib" not in sys.modules
