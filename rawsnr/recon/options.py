"""The options that choose a reconstruction's steps."""

from dataclasses import dataclass

from rawsnr.errors import require_choice


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    filter: str | None = None
    """F: hann apodises k-space. SNR₀ is the filtered image's."""

    def __post_init__(self) -> None:
        require_choice("--filter", self.filter, (None, "hann"))
