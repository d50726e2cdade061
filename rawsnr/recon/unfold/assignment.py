"""The best one-to-one match. SciPy has it too, but takes half a second to import its solver."""

import numpy as np


def best_match(gains: np.ndarray) -> np.ndarray:
    """For each row of a square matrix a column of its own, so that their gains add up to the most.

    Rows are added one by one, each along the cheapest chain of exchanges (the Hungarian method).
    """
    size = len(gains)
    column_of, row_of = np.full((2, size), -1)
    # What each pairing loses, net of prices that keep the pairings made so far at 0.
    losses = gains.max(axis=1, keepdims=True) - gains.astype(float)
    for new_row in range(size):
        distances, reached_from = losses[new_row].copy(), np.full(size, new_row)
        is_settled = np.zeros(size, bool)
        while row_of[column := np.where(is_settled, np.inf, distances).argmin()] >= 0:
            is_settled[column] = True
            through = distances[column] + losses[row_of[column]]
            is_nearer = (through < distances) & ~is_settled
            distances[is_nearer], reached_from[is_nearer] = through[is_nearer], row_of[column]
        rises = distances[column] - distances[is_settled]
        losses[:, is_settled] += rises
        losses[row_of[is_settled]] -= rises[:, None]
        losses[new_row] -= distances[column]
        while column >= 0:
            row = row_of[column] = reached_from[column]
            column_of[row], column = column, column_of[row]
    return column_of
