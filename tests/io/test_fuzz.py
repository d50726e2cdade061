from tests.fuzz import SOUND, fuzz, in_turn
from tests.fuzz_originals import ORIGINALS

# A cut shape, a signalling NaN, and the largest slice counter.
HARD = [("seq-epi", 79), ("stream", 2589), ("twix-vb", 3697)]


def test_mutated_files_give_results_or_clear_errors():
    outcomes = dict(fuzz([*in_turn(range(3 * len(ORIGINALS))), *HARD]))
    assert set(outcomes.values()) == set(SOUND)
