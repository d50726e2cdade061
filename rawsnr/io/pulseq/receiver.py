"""The receiver's phase and frequency, with which a sequence moves its field of view."""

import numpy as np

from rawsnr.io.pulseq.blocks import Blocks
from rawsnr.io.pulseq.playback import Playback
from rawsnr.scan.lines import combined


class Receiver:
    def __init__(self, blocks: Blocks, playback: Playback) -> None:
        self._blocks, self._block = blocks.distinct, playback.order[playback.block]
        received, sent = np.zeros((2, len(blocks.distinct)))
        for number, block in enumerate(blocks.distinct):
            if block.adc is not None:
                modulation = _modulation(block.adc)
                received[number] = block.adc.phase_offset + modulation[len(modulation) // 2]
            if block.rf is not None:
                sent[number] = block.rf.phase_offset
        excited_in = playback.order[np.append(playback.pulses["block"], 0)[playback.excitation]]
        self.phase = received[self._block] - sent[excited_in]  # of each ADC, from its pulse's

    def sample_phases(self, adc: int) -> np.ndarray:
        """How the phase runs over one ADC's samples, apart from a constant."""
        event = self._blocks[self._block[adc]].adc
        times = np.arange(event.num_samples) * event.dwell
        return 2 * np.pi * event.freq_offset * times + np.unwrap(_modulation(event))


def _modulation(adc: object) -> np.ndarray:
    values = getattr(adc, "phase_modulation", None)
    return np.ravel(values) if values is not None and np.size(values) > 1 else np.zeros(1)


def shift_from_phases(k: np.ndarray, phase: np.ndarray, *groups: np.ndarray) -> float | None:
    """How far in mm the receiver's `phase` moves the field of view along the axis of `k` (1/m).

    A phase of 2π k d centres it at d. Only lines that agree in all `groups` are compared. None if
    the phases are no such ramp.
    """
    group = combined(*groups)
    order = np.lexsort((k, group))
    steps, turns = np.diff(k[order]), np.diff(phase[order])
    apart = (np.diff(group[order]) == 0) & (steps > 1e-3 * np.ptp(k) / 4)
    if not apart.any():
        return 0.0
    nearest = apart & (steps < 1.25 * steps[apart].min())
    mean = np.exp(1j * turns[nearest]).mean()
    if abs(mean) < 0.9:
        return None
    return round(1000 * float(np.angle(mean) / (2 * np.pi) / steps[nearest].mean()), 2)
