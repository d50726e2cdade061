from tests.fuzz import fuzz

HARD = 79, 2589, 3697  # a cut shape, a signalling NaN, and the largest slice counter


def test_mutated_files_give_results_or_clear_errors():
    assert set(fuzz([*range(32), *HARD]).values()) == {"result", "error"}
