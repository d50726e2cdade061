"""The files that rawsnr writes: maps, summaries, archives and BIDS datasets."""
