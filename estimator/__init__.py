"""The mathematics of state estimation, on arrays. It sees readings, never ground truth."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from estimator.rvm import RVM

__all__ = ["RVM"]


def __getattr__(name: str) -> Any:
    """Import on first use, since scikit-learn is slow to load."""
    if name == "RVM":
        from estimator.rvm import RVM

        return RVM
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
