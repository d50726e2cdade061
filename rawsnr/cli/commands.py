"""The commands that read scans."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import rawsnr
from rawsnr import workflows
from rawsnr.cli import display
from rawsnr.cli.app import add, command
from rawsnr.cli.head_start import opened
from rawsnr.cli.options import SHARED, argument, named, numbers, option
from rawsnr.engine.options import ANALYSIS, LAYOUT, NOISE
from rawsnr.engine.result import Result
from rawsnr.errors import require
from rawsnr.io.summaries import to_json

_SCANS, _STUDIES = "One scan", "Time series"
File = Annotated[str, argument("FILE", "A TWIX or ISMRMRD file.")]


def info(
    file: File,
    as_json: Annotated[bool, option("--json", "Print JSON.")] = False,
    **options: Any,
) -> None:
    """Show what a raw file holds, and whether it is supported."""
    description = workflows.describe_scan(file, **options)
    if as_json:
        print(to_json(description), end="")
    else:
        display.show_scan(description)


add(info, lambda **given: info(**given), [SHARED[name] for name in LAYOUT], _SCANS)


@command(_SCANS, (*NOISE, "measurement", "seq"))
def noise(file: File, **options: Any) -> Result:
    """Measure the channels' noise covariance and spectrum."""
    return rawsnr.estimate_noise(file, **options)


@command(_SCANS, ANALYSIS)
def recon(
    file: File,
    channel_images: Annotated[
        bool, option("--channel-images", "Also write each channel's complex image.")
    ] = False,
    weights: Annotated[
        str | None, option("--weights", "Combine with a file from `rawsnr weights`.", "FILE")
    ] = None,
    **options: Any,
) -> Result:
    """Reconstruct the image series."""
    require(not weights or options["combine"] == "rss", "Give --weights or --combine, not both.")
    options["combine"] = Path(weights) if weights else options["combine"]
    scan = opened(file, options)
    return rawsnr.reconstruct(scan, channel_images=channel_images, **options)


@command(_SCANS, ANALYSIS)
def snr(
    file: File,
    replicas: Annotated[int, option("--replicas", "Also map SNR₀ by N pseudo-replicas.", "N")] = 0,
    **options: Any,
) -> Result:
    """Map SNR₀ in true SNR units, with SNR′₀, κ and tSNR."""
    scan = opened(file, options)
    return rawsnr.measure_snr(scan, replicas=replicas, **options)


@command(_STUDIES, (*ANALYSIS, "channels"))
def kappa(
    runs: Annotated[list[str], argument("RUN RUN...", "Raw or NIfTI runs at several flip angles.")],
    low_snr: Annotated[bool, option("--low-snr", "Use the fit that holds below SNR 50.")] = False,
    pool_lambda: Annotated[bool, option("--pool-lambda", "Fit one λ per region.")] = False,
    paper_fit: Annotated[bool, option("--paper-fit", "Use Hutton's own voxelwise fit.")] = False,
    **options: Any,
) -> Result:
    """Fit κ and λ over flip angles, and check κ against the true one."""
    return rawsnr.fit_kappa(
        runs, low_snr=low_snr, pool_lambda=pool_lambda, paper_fit=paper_fit, **options
    )


@command(_STUDIES, ANALYSIS)
def pnc(
    runs: Annotated[list[str], argument("RUN...", "Raw runs at several signal levels.")],
    lambdas: Annotated[
        list[str] | None,
        option("--lambda", "λ for the direct α, such as 0.01. Needed with one run.", "[REGION=]λ"),
    ] = None,
    voxels: Annotated[
        list[str] | None,
        option("--voxel", "A voxel of the first run whose matrices to keep; repeatable.", "I,J,K"),
    ] = None,
    circular: Annotated[
        bool, option("--circular", "Use the paper's Eq. 7 for α and tSNR.")
    ] = False,
    **options: Any,
) -> Result:
    """Measure α, the noise that the Krüger-Glover model misses."""
    by_region = {}
    for text in lambdas or ():
        name, _, value = text.rpartition("=")
        found = numbers(value, float, "--lambda", "0.01 or gm=0.01")
        require(len(found) == 1 and name not in by_region, "Give one --lambda, or one per region.")
        by_region[name] = found[0]
    lambda_ = by_region[""] if list(by_region) == [""] else by_region or None
    places: Any = [tuple(numbers(text, int, "--voxel", "24,30,0")) for text in voxels or ()]
    return rawsnr.analyze_pnc(runs, lambda_=lambda_, voxels=places, circular=circular, **options)


@command(_STUDIES, [name for name in ANALYSIS if name != "combine"])
def weights(
    run: Annotated[str, argument("RUN", "A raw time series.")],
    own: Annotated[
        list[str] | None,
        option("--combine --weights", "Add a weights file or channel:K; repeatable.", "[NAME=]M"),
    ] = None,
    methods: Annotated[
        str | None, option("--methods", "The built-in methods to try. Default: all.", "M,M...")
    ] = None,
    **options: Any,
) -> Result:
    """Compare coil combinations by their held-out tSNR."""
    combine = named(own or [], lambda text: Path(text).stem, "--combine")
    if methods is not None:
        options["methods"] = [name.strip() for name in methods.split(",") if name.strip()]
    return rawsnr.compare_weights(run, combine=combine, **options)


@command(_STUDIES, (*ANALYSIS, "channels"))
def stability(
    high: Annotated[str, argument("HIGH", "A raw or NIfTI run at a high flip angle.")],
    low: Annotated[str | None, argument("[LOW]", "The same at a low flip angle.")] = None,
    isfnr: Annotated[
        str | None,
        option("--isfnr", "The scanner's iSFNR, or a phantom's summary.json.", "NUMBER|FILE"),
    ] = None,
    date: Annotated[
        str | None, option("--date", "The scan's date, for trends.", "YYYY-MM-DD")
    ] = None,
    **options: Any,
) -> Result:
    """Measure scanner stability: SFNR, its parts, and the fBIRN measures."""
    instability: float | str | None = isfnr
    with suppress(ValueError, TypeError):
        instability = float(isfnr)  # type: ignore[arg-type]
    return rawsnr.measure_stability(high, low, isfnr=instability, date=date, **options)
