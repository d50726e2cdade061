"""The report of `coil`, in a browser."""

import numpy as np
import pytest
from pytest import approx

SCAN = {"sequence": "cartesian", "matrix": (24, 20), "noise_lines": 64}


def point(canvas, across, down):
    """At these shares of the canvas's width and height."""
    box = canvas.bounding_box()
    canvas.hover(position={"x": across * box["width"], "y": down * box["height"]})


def value_read(view):
    return float(view.locator("output").text_content().rpartition(": ")[2])


@pytest.mark.parametrize("channels", [1, 7, 128])
def test_every_element_is_shown_under_its_label(simulate, results, visit, channels):
    run = simulate(channels=channels, **SCAN)
    saved = results("coil", run.path, "--accelerations", 2, report=True)
    with visit(saved.folder) as page:
        assert page.locator("#answer.passed p").first.text_content().startswith("Pass.")
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
        view = page.locator("#elements .view")
        tiles, last = view.locator(".tiles div"), f"E{channels}"
        assert tiles.count() == channels and not page.locator(".fault").count()
        assert tiles.last.text_content() == f"{channels - 1} ({last})"
        # The pointer goes by the label's frame, so the picture under it must be that element's.
        tiles.last.scroll_into_view_if_needed()
        box = tiles.last.bounding_box()
        page.mouse.move(box["x"] + box["width"] * 9.5 / 24, box["y"] + box["height"] * 12.5 / 20)
        assert f"({last}), voxel 9, 12:" in view.locator("output").text_content()
        assert value_read(view) == approx(saved["element_snr0"][9, 12, 0, -1], rel=0.006)


def test_a_weak_element_is_marked_and_the_maps_can_be_chosen(simulate, results, visit):
    scan = SCAN | {"channels": 8, "slices": 3, "slice_mm": 20.0}
    baseline = results("coil", simulate(**scan).path, "--accelerations", 2)
    run = simulate(**scan, seed=1, weak_element=(5, 0.5))
    options = ["--baseline", baseline.folder, "--date", "2026-03-08", "--accelerations", "2,3"]
    saved = results("coil", run.path, *options, report=True)
    names = [f"{index} (E{index + 1})" for index in range(8)]
    with visit(saved.folder) as page:
        assert page.locator("#answer.failed p").first.text_content().startswith("Fail. Channel 5")
        assert all(saved.summary[key] in page.inner_text("#setup") for key in ("coil", "date"))
        methods = page.inner_text("#methods")
        assert all(words in methods for words in ("SNR-optimal", "baseline", "ESPIRiT"))
        assert "root sum" not in methods and "unfolding weights" not in methods

        mosaic = page.locator("#elements .view:visible")
        assert mosaic.locator(".fault > *").all_text_contents() == [names[5], "weak"]
        assert value_read(mosaic) == approx(saved["element_snr0"][12, 10, :, 4].max(), rel=0.006)
        page.get_by_label("Show").select_option("slice 0")
        assert value_read(mosaic) == approx(saved["element_snr0"][12, 10, 0, 4], rel=0.006)

        matrix = page.locator(".matrix")
        for side in ("rows", "columns"):
            assert matrix.locator(f".{side} span").all_text_contents() == names
        point(matrix.locator(".picture canvas"), 2.5 / 8, 6.5 / 8)
        assert f"{names[2]} and {names[6]}:" in matrix.locator("output").text_content()
        noise = run.noise_covariance
        true = np.abs(noise[2, 6]) / np.sqrt(noise[2, 2] * noise[6, 6]).real
        assert value_read(matrix) == approx(
            true, abs=4 / np.sqrt(saved.summary["noise"]["samples"])
        )

        titles, g = page.locator("#maps h3:visible"), page.locator("#maps .choice .view:visible")
        assert "SNR₀ / baseline" in titles.all_text_contents() and g.count() == 1
        page.get_by_label("Acceleration").select_option("read-3")
        assert value_read(g) == approx(saved["gfactor_read-3"][12, 10, 1], rel=6e-4)
        page.get_by_label("Acceleration").select_option("all")
        assert g.count() == 4
        assert len(set(g.locator(".scale").all_text_contents())) == 1
