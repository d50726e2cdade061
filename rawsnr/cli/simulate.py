"""The flags of `rawsnr simulate`: the usual settings, and --set for all others."""

from typing import Annotated, Any

from rawsnr.cli.parameters import numbers, option
from rawsnr.runtime.parallel import Progress
from rawsnr.simulate.settings import parse_setting
from rawsnr.workflows.result import Result
from rawsnr.workflows.simulate import simulate_study


def simulate(
    flip_angles: Annotated[
        str, option("--flip-angles", "One run for each, in degrees.", "A,A...")
    ] = "90",
    format: Annotated[
        str | None,
        option(
            "--format",
            "twix (default), twix-vb, twix-xa, ismrmrd (default for radial and spiral) "
            "or ismrmrd-stream.",
            "F",
        ),
    ] = None,
    subject: Annotated[str, option("--subject", "phantom, brain or marker.", "S")] = "phantom",
    sequence: Annotated[
        str, option("--sequence", "epi, cartesian, radial or spiral.", "S")
    ] = "epi",
    channels: Annotated[int, option("--channels", "Coil elements.", "N")] = 32,
    matrix: Annotated[str, option("--matrix", "Read and phase size.", "N[,N]")] = "48",
    slices: Annotated[int, option("--slices", "Slices.", "N")] = 1,
    volumes: Annotated[int, option("--volumes", "Volumes per run.", "N")] = 50,
    noise_volumes: Annotated[int, option("--noise-volumes", "Of the no-RF run.", "N")] = 10,
    snr: Annotated[float, option("--snr", "The median SNR₀ at 90°.", "SNR")] = 180.0,
    acceleration: Annotated[int, option("--acceleration", "The GRAPPA factor.", "R")] = 1,
    response: Annotated[
        float, option("--response", "Of a patch to a task; also writes events.tsv.", "PERCENT")
    ] = 0.0,
    seed: Annotated[int, option("--seed", "Of the random numbers.", "N")] = 0,
    further: Annotated[
        list[str] | None,
        option("--set", "Any other setting of the simulator, such as alpha=1.26.", "NAME=VALUE"),
    ] = None,
    *,
    progress: Progress | None,
) -> Result:
    sizes = numbers(matrix, int, "--matrix", "64 or 64,48")
    settings: dict[str, Any] = {
        "format": format or "",
        "subject": subject,
        "sequence": sequence,
        "channels": channels,
        "matrix": tuple(sizes * 2 if len(sizes) == 1 else sizes),
        "slices": slices,
        "volumes": volumes,
        "snr": snr,
        "acceleration": acceleration,
        "response": response,
        "seed": seed,
    } | dict(map(parse_setting, further or ()))
    angles = numbers(flip_angles, float, "--flip-angles", "17,37,90")
    return simulate_study(angles, noise_volumes=noise_volumes, progress=progress, **settings)
