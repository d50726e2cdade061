from tests.fuzz import TURNING_FROM, fuzz

HARD = 79, 2589, 3697  # a cut shape, a signalling NaN, and the largest slice counter


def test_mutated_files_give_results_or_clear_errors():
    turning = range(TURNING_FROM, TURNING_FROM + 12)
    assert set(fuzz([*range(32), *HARD, *turning]).values()) == {"result", "error"}
