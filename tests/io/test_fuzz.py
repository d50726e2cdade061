from tests.fuzz import fuzz


def test_mutated_files_give_results_or_clear_errors():
    assert set(fuzz(0, 32).values()) == {"result", "error"}
