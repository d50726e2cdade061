"""Settings of the simulator for EPI as it is really acquired."""

# Every imperfection, at a size that is usual at 3 T. The head slid 1.2 mm after the references.
IMPERFECT_3T = {
    "subject": "brain",
    "field_hz": 80.0,
    "t2_star_ms": 45.0,
    "readout_decay": True,
    "fat": 0.1,
    "ghost_curve": 0.08,
    "ghost_by_channel": 0.02,
    "ghost_along_y": 0.05,
    "reference_tissues": (1.1, 1.0, 0.8),
    "reference_motion": (0.3, 0.5, 1.0, 0.3, 0.0, 0.2),
    "flash_fat": 1.5,
}
