"""Download the public scanner data that rawsnr is tested on: `python -m data_fetch`."""

__all__: list[str] = []
