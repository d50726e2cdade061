from tests.fuzz import SOUND, fuzz, in_turn
from tests.fuzz_originals import ORIGINALS

HARD = [
    ("seq-epi", 79),  # a cut shape
    ("stream", 2589),  # a signalling NaN
    ("twix-vb", 3697),  # the largest slice counter
    ("seq-epi", 7116),  # a slice without the first partition
    ("integrated", 14472),  # a header that is no dataset
]


def test_mutated_files_give_results_or_clear_errors():
    outcomes = dict(fuzz([*in_turn(range(3 * len(ORIGINALS))), *HARD]))
    assert set(outcomes.values()) == set(SOUND)
