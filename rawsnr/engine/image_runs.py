"""Open an image run."""

from rawsnr.io.images import ImageSeries, open_image


def open_image_run(path: str, warnings: list[str]) -> ImageSeries:
    return open_image(path)
