"""Imports run one way, and the public names are the promised ones."""

import ast
import graphlib
import importlib
import inspect
from pathlib import Path

import pytest

import rawsnr

LAYERS = [
    "version",
    "errors",
    "warning",
    "digits",
    "arguments",
    "option",
    "grid",
    "runtime",
    "matrix_field",
    "scan",
    "io",
    "sampling",
    "noise",
    "recon",
    "stats",
    "combine",
    "models",
    "simulate",
    "study",
    "engine",
    "analysis",
    "report",
    "workflows",
    "cli",
]
# Programs rely on these. Add to them; remove none.
PUBLIC = {
    "rawsnr": "NoiseResult RawSnrError Result Scan SimulatedRun WeightsResult analyze_pnc "
    "check_coil compare_weights estimate_noise export_bids fit_kappa fit_models load_result "
    "measure_snr measure_stability open_scan "
    "reconstruct simulate_run",
    "rawsnr.combine": "Weights load_weights root_sum_of_squares weighted_magnitude",
    "rawsnr.models": "ModelFit fit_model fit_voxels model_tsnr split_variance",
    "rawsnr.noise": "correlation noise_covariance whitening_matrix",
    "rawsnr.simulate": "SimulatedRun Simulation simulate_run",
    "rawsnr.stats": "SliceStatistics channel_covariances kappa snr0 thermal_sd",
    "rawsnr.workflows": "describe_scan design_study run_demo run_montecarlo save_covariances "
    "simulate_study slice_statistics summarize_group summarize_trend",
}


def imports():
    """For each module in a layer, the modules of the package that it imports."""
    root, found = Path(rawsnr.__file__).parent, {}
    for path in root.rglob("*.py"):
        name = ".".join(path.relative_to(root).with_suffix("").parts)
        if not name.startswith("__"):
            nodes = [
                n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.ImportFrom)
            ]
            found[name] = {n.module[7:] for n in nodes if n.module.startswith("rawsnr.")}
    return found


def test_imports_point_to_earlier_layers_and_form_no_cycle():
    graph = imports()
    for module, needed in graph.items():
        for other in needed:
            assert LAYERS.index(other.split(".")[0]) <= LAYERS.index(module.split(".")[0]), module
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names_are_kept_and_documented(package):
    module = importlib.import_module(package)
    manual = (Path(__file__).parents[1] / "docs/python.md").read_text("utf-8")
    assert sorted(module.__all__) == PUBLIC[package].split()
    for name in module.__all__:
        assert getattr(module, name).__doc__ and f"`{name}" in manual, name


def test_statistics_and_models_know_nothing_of_k_space():
    for module, needed in imports().items():
        if module.startswith(("stats.", "models.")):
            assert not {name.split(".")[0] for name in needed} & {"io", "sampling", "recon"}, module


def questions_about_sources(text):
    """The names in some code that tell which source of images or which unfolder it has."""
    kinds = {"FourierImages", "FourierSlice", "FourierSource", "Hybrids", "StagedImages"}
    kinds |= {"GrappaUnfolder", "SenseUnfolder"}
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            if node.module.startswith(("rawsnr.recon.fourier", "rawsnr.recon.gridding")):
                yield node.module
            yield from kinds & {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute):
            # An excitation's frames are the plan's table of raw lines, and no part of a source.
            is_of_plan = "excitation" in ast.unparse(node.value)
            if node.attr in kinds | {"fourier", "gridding", "readout", "sources"} or (
                node.attr == "frames" and not is_of_plan
            ):
                yield node.attr


def test_only_recon_knows_the_source_of_its_images():
    prying = "from rawsnr.recon.fourier.hybrids import Hybrids\nseries.fourier.images[0].frames"
    assert len(list(questions_about_sources(prying))) == 4
    root = Path(rawsnr.__file__).parent
    for layer in LAYERS[LAYERS.index("recon") + 1 :]:
        for path in (root / layer).rglob("*.py"):
            assert not list(questions_about_sources(path.read_bytes())), path


@pytest.mark.parametrize("package", PUBLIC)
def test_every_keyword_is_named_and_typed(package):
    module = importlib.import_module(package)
    for function in filter(inspect.isfunction, (getattr(module, n) for n in module.__all__)):
        for parameter in inspect.signature(function).parameters.values():
            assert parameter.kind != parameter.VAR_KEYWORD, function
            assert parameter.annotation is not parameter.empty, function
    assert "Leading volumes to drop" in rawsnr.measure_snr.__doc__
