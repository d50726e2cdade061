"""The options that choose a reconstruction's steps."""

from dataclasses import dataclass

from rawsnr.errors import require, require_choice
from rawsnr.option import require_count


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    unfold: str = "grappa"
    """HOW: grappa, or sense, which uses ESPIRiT maps and gives one combined image."""
    regularization: float | None = None
    """X: The unfolding's Tikhonov weight, over the mean eigenvalue of its normal matrix. Default:
    the strongest that changes the image by at most 0.3%, or more if the reference fits badly."""
    trust_reference: bool = False
    """Keep the default regularisation at its floor, however badly the reference fits the run."""
    virtual_channels: int | None = None
    """N: Compress the whitened channels to so many."""
    correct_frequency: bool = False
    """Remove each EPI volume's frequency offset, and with it some physiological noise."""
    ghost: str = "fitted"
    """HOW: fitted adds to EPI's linear ghost correction what the images show to remain (curved, by
    channel, along y); linear does not."""
    filter: str | None = None
    """F: hann apodises k-space. SNR₀ is the filtered image's."""

    def __post_init__(self) -> None:
        require_choice("--unfold", self.unfold, ("grappa", "sense"))
        require_choice("--ghost", self.ghost, ("fitted", "linear"))
        require_choice("--filter", self.filter, (None, "hann"))
        require_count(
            "--virtual-channels", 1 if self.virtual_channels is None else self.virtual_channels, 1
        )
        require(
            not self.trust_reference or (self.regularization is None and self.unfold == "grappa"),
            "--trust-reference bears on GRAPPA's default weight only. Leave it out with "
            "--regularization or --unfold sense.",
        )
        require(
            self.regularization is None or 0 <= self.regularization <= 100,
            f"--regularization is a share such as 0.003, not {self.regularization}.",
        )
