"""The one exception that bad input raises."""

from collections.abc import Collection


class RawSnrError(ValueError):
    """Input that cannot give a right answer. The message names the file, cause and remedy."""


def require(condition: object, message: str) -> None:
    """Raise a `RawSnrError` unless the condition holds."""
    if not condition:
        raise RawSnrError(message)


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise a `RawSnrError` unless a setting has one of its allowed values."""
    listed = ", ".join(str(choice) for choice in choices if choice is not None)
    require(value in choices, f"{name} cannot be {value!r}. Choose one of: {listed}.")
