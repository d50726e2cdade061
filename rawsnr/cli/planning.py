"""The commands that read no scan: tables, summaries and simulations."""

from pathlib import Path
from typing import Annotated, Any

import rawsnr
from rawsnr import workflows
from rawsnr.cli.app import command
from rawsnr.cli.options import argument, numbers, option
from rawsnr.engine.options import WORK
from rawsnr.engine.result import Result

_TABLES, _SIMULATION = "Tables and summaries", "Planning and simulation"
Summaries = Annotated[list[str], argument("SUMMARY...", "summary.json files, or their folders.")]
Seed = Annotated[int, option("--seed", "Of the random numbers.", "N")]


@command(_TABLES, output=None)
def fit(
    table: Annotated[str, argument("TABLE", "CSV or TSV: snr, tsnr and maybe subject.")],
) -> Result:
    """Fit the KG, κ and PNC models to a table."""
    return rawsnr.fit_models(table)


@command(_TABLES, output=None)
def group(summaries: Summaries) -> Result:
    """Tabulate several subjects' kappa or pnc fits, with mean ± SD."""
    return workflows.summarize_group(summaries)


@command(_TABLES, output=None)
def trend(
    summaries: Summaries,
    region: Annotated[str | None, option("--region", "Default: object.", "NAME")] = None,
) -> Result:
    """Follow stability results over time, and mark outliers."""
    return workflows.summarize_trend(summaries, region=region)


@command(_SIMULATION, ("jobs", "progress"), output=Path("demo"))
def demo(seed: Seed = 0, **options: Any) -> Result:
    """Simulate Hutton's phantom study, and run kappa on it."""
    return workflows.run_demo(seed=seed, **options)


@command(_SIMULATION, output=None)
def design(
    t1: Annotated[float, option("--t1", "T1 in seconds.", "S")],
    tr: Annotated[float, option("--tr", "TR in seconds.", "S")],
    snr: Annotated[float, option("--snr", "SNR′₀ at the Ernst angle.", "SNR")],
    kappa: Annotated[float, option("--kappa", "The expected κ.", "κ")] = 1.4,
    lambda_: Annotated[float, option("--lambda", "The expected λ.", "λ")] = 0.011,
    runs: Annotated[int, option("--runs", "How many flip angles.", "N")] = 5,
    volumes: Annotated[int, option("--volumes", "Volumes per run.", "N")] = 150,
    precision: Annotated[
        float | None, option("--precision", "A wanted relative SD of κ; sets the volumes.", "F")
    ] = None,
    tsnr_sd: Annotated[
        float | None, option("--tsnr-sd", "The SD of a tSNR between runs, if known.", "SD")
    ] = None,
) -> Result:
    """Choose flip angles for a κ study, and predict its precision."""
    return workflows.design_study(**locals())


@command(_SIMULATION, WORK, output=None)
def montecarlo(
    designs: Annotated[
        int, option("--designs", "Random designs in each of four cases.", "N")
    ] = 5000,
    fits: Annotated[int, option("--fits", "Noisy fits of each design.", "N")] = 500,
    seed: Seed = 0,
    **options: Any,
) -> Result:
    """Repeat the simulations of Hutton's paper."""
    return workflows.run_montecarlo(designs=designs, fits=fits, seed=seed, **options)


@command(_SIMULATION, ("progress",))
def simulate(
    flip_angles: Annotated[
        str, option("--flip-angles", "One run for each, in degrees.", "A,A...")
    ] = "90",
    format: Annotated[
        str, option("--format", "twix, twix-vb, twix-xa, ismrmrd or ismrmrd-stream.", "F")
    ] = "twix",
    subject: Annotated[str, option("--subject", "phantom, brain or marker.", "S")] = "phantom",
    sequence: Annotated[str, option("--sequence", "epi or cartesian.", "S")] = "epi",
    channels: Annotated[int, option("--channels", "Coil elements.", "N")] = 32,
    matrix: Annotated[str, option("--matrix", "Read and phase size.", "N[,N]")] = "48",
    slices: Annotated[int, option("--slices", "Slices.", "N")] = 1,
    volumes: Annotated[int, option("--volumes", "Volumes per run.", "N")] = 50,
    noise_volumes: Annotated[int, option("--noise-volumes", "Of the no-RF run.", "N")] = 10,
    snr: Annotated[float, option("--snr", "The median SNR₀ at 90°.", "SNR")] = 180.0,
    acceleration: Annotated[int, option("--acceleration", "The GRAPPA factor.", "R")] = 1,
    seed: Seed = 0,
    further: Annotated[
        list[str] | None,
        option("--set", "Any other setting of the simulator, such as alpha=1.26.", "NAME=VALUE"),
    ] = None,
    **options: Any,
) -> Result:
    """Write a raw study with a known truth."""
    from rawsnr.simulate.settings import parse_setting

    sizes = numbers(matrix, int, "--matrix", "64 or 64,48")
    settings: dict[str, Any] = {
        "format": format,
        "subject": subject,
        "sequence": sequence,
        "channels": channels,
        "matrix": tuple(sizes * 2 if len(sizes) == 1 else sizes),
        "slices": slices,
        "volumes": volumes,
        "snr": snr,
        "acceleration": acceleration,
        "seed": seed,
    } | dict(map(parse_setting, further or ()))
    angles = numbers(flip_angles, float, "--flip-angles", "17,37,90")
    return workflows.simulate_study(angles, noise_volumes=noise_volumes, **settings, **options)
