"""Open what the user gave.

That is each run with its noise, volumes and calibration, checked on its samples.
"""
