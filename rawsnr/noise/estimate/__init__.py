"""Ψ₀ from a scan's own image lines, for scans that hold no noise lines.

`frames` reads a share of the scan, with spokes and spirals in the order that `readouts` gives.
`cells` resolves it by position and by part of k-space at once. `quiet` finds the cells without
signal, and `receiver` the filter that they show. `parts` compares independent shares of them,
`fading` looks for signal that is left in a spiral, and `measure` puts these steps together.
"""
