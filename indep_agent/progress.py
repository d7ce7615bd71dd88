"""How a long job tells its caller where it stands, without knowing who shows that or how."""

from collections.abc import Callable

# It takes what is being done, such as "Reading orders", and the share of that which is done, if known.
Progress = Callable[[str, float | None], object]


def no_progress(task: str, share: float | None) -> None:
    """For a caller that shows nothing."""
