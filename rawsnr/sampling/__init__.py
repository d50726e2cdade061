"""Which line belongs where. A plan accounts for every line, or the scan is refused."""
