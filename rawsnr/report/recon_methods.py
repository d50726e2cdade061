"""What the Methods paragraph says of one run's reconstruction."""

from collections.abc import Iterator
from typing import Any

from rawsnr.digits import number
from rawsnr.report.material import Summary
from rawsnr.sampling.noncartesian.delay import SPOKE_DELAY

_COMBINES = {
    "rss": "by root sum of squares",
    "whitened-rss": "by root sum of squares after noise whitening",
    "birdcage": "with one set of complex weights for each slice, from its central voxels",
    "optimal": "with the SNR-optimal complex weights of each voxel",
    "adaptive": "adaptively (Walsh 2000), with weights from 5×5 patches of the whitened mean image",
    "tsnr-optimal": "with complex weights fitted to this run's covariance over time",
    "starc": "as magnitudes, with non-negative weights fitted to this run's tSNR (STARC)",
}


def reconstruction(summary: Summary, run: dict[str, Any]) -> Iterator[str]:
    """Sentences without their full stops."""
    settings = summary["settings"]
    if "epi" not in run:
        yield "The input was a series of reconstructed magnitude images"
        return
    notes = {note["what"]: note for note in run.get("assumptions", ())}
    kind = f"{'3D' if run.get('three_d') else '2D'} {'EPI' if run['epi'] else 'Cartesian'}"
    if "trajectory" in run:
        kind = f"{'stacked' if run['three_d'] else '2D'} {run['trajectory']}"
    yield f"Raw {run['channels']}-channel {kind} data were reconstructed offline"
    if "sequence" in notes and notes["sequence"]["origin"] != "no .seq":
        yield "The encoding was taken from the Pulseq sequence file"
    if "trajectory" in run:
        yield from _gridding(run, notes)
    if (run.get("averages") or 1) > 1:
        yield f"The {run['averages']} averages were averaged as complex data"
    if run.get("ramp_sampled"):
        yield "Unevenly spaced readout samples were transformed at their k-space positions"
    if (coverage := run.get("phase_coverage", 1)) < 0.95:
        yield f"The lines spanned {coverage:.0%} of k-space, and the rest was filled with zeros"
    if "ghost" in notes:
        own = "navigator lines" if notes["ghost"]["origin"] == "navigators" else "the image itself"
        source = "a scan without phase encoding" if settings.get("ghost_reference") else own
        yield f"The Nyquist ghost was corrected with a linear phase, estimated from {source}"
    if "remaining ghost" in notes:
        yield (
            "The phase that remained between the readout polarities was fitted to the ghost in "
            f"air and removed, fixed over the run ({notes['remaining ghost']['value']})"
        )
    has_references = run.get("unfolding", {}).get("reference") == "reference lines"
    if settings.get("ghost") == "fitted" and has_references and kind == "2D EPI":
        yield "Single-shot EPI reference lines, if any, were corrected for a non-linear ghost too"
    if "shots" in notes:
        yield f"The {run['shots']} shots were aligned in phase and frequency by their navigators"
    if settings.get("correct_frequency"):
        yield "Each volume's frequency offset was measured and removed in k-space"
    if settings.get("filter"):
        yield f"A {settings['filter'].capitalize()} window was applied in k-space"
    if count := settings.get("virtual_channels"):
        yield f"The whitened data were compressed to {count} virtual channels (Buehrer et al. 2007)"
    yield from _unfolding(run)
    if summary["command"] != "weights":
        yield from _combination(summary, run)


def _gridding(run: dict[str, Any], notes: dict[str, dict[str, Any]]) -> Iterator[str]:
    yield (
        f"The samples were weighted for their density, with weights from {run['density_weights']}, "
        "and gridded by a non-uniform Fourier transform (Barnett et al. 2019)"
    )
    if run["spoke_shift"] is not None:
        delay = number(notes[SPOKE_DELAY]["value"], 2)
        yield f"A gradient delay of {delay} samples was measured on crossing spokes and corrected"
    if (factor := run["edge_undersampling"]) >= 1.05:
        yield f"The edge of k-space was undersampled {factor:.1f}-fold, and no streaks were removed"
    yield "Off-resonance was not corrected"


def _unfolding(run: dict[str, Any]) -> Iterator[str]:
    unfolding, bands, factor = (
        run.get("unfolding", {}),
        run.get("multiband", 1),
        run["acceleration"],
    )
    is_sense = unfolding.get("method") == "sense"
    sense = "SENSE with ESPIRiT sensitivities (Uecker et al. 2014)"
    if bands > 1:
        how = sense if is_sense else "split-slice GRAPPA (Cauley et al. 2014)"
        yield f"Simultaneous slices (multiband factor {bands}) were separated by {how}"
        yield "This multiband reconstruction has been checked in simulation only"
    if factor > 1:
        pattern, lattice = f"R = {factor}", run.get("lattice")
        if lattice and lattice["partitions"] > 1:
            pattern = f"R = {lattice['rows']}×{lattice['partitions']}"
        if lattice and lattice["shear"] % lattice["rows"]:
            pattern += ", CAIPIRINHA; Breuer et al. 2006"
        how = sense if is_sense else "GRAPPA (Griswold et al. 2002)"
        source = {
            "the run's mean": ", calibrated on the mean over time (Breuer et al. 2005)",
            "reference lines": ", calibrated on reference lines",
        }.get(unfolding.get("reference", ""), "")
        yield f"The undersampling ({pattern}) was unfolded by {how}{source}"
    if unfolding:
        weight = number(unfolding["regularization"], 2)
        yield f"The Tikhonov weight was {weight} times the mean eigenvalue of the normal matrix"
    if (mismatch := unfolding.get("mismatch_at_floor")) is not None:
        floor = unfolding["regularization_floor"]
        yield (
            f"It was raised from a floor of {number(floor, 2)}, at which the mismatch between the "
            f"reference and the run was {mismatch:.1%}"
            if unfolding["regularization"] > floor
            else "This was its floor, at which the mismatch between the reference and the run was "
            + (f"{mismatch:.1%}" if mismatch else "too small to tell from noise")
        )
    if run.get("kernel_from") not in (None, run["file"]):
        yield "The calibration was that of another run"


def _combination(summary: Summary, run: dict[str, Any]) -> Iterator[str]:
    settings, default = summary["settings"], "optimal" if summary["command"] == "coil" else "rss"
    combine = str(settings.get("weights") or settings.get("combine", default))
    if run.get("unfolding", {}).get("method") == "sense" or run["channels"] == 1:
        return
    if settings.get("phase"):
        yield "Magnitude and phase came from one complex combination with weights fixed over time"
    elif combine.startswith("channel:"):
        yield f"Only channel {combine[8:]} was used"
    else:
        yield f"Channels were combined {_COMBINES.get(combine, 'with weights given by the user')}"
