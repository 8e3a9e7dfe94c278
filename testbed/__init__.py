"""Experiments: scenarios, meters, faults, scores, studies, reports and the command line.

The names in ``__all__`` are the public interface. The modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from estimator.errors import DsseError, InputError

if TYPE_CHECKING:
    from testbed.checking import check
    from testbed.export import simulate
    from testbed.fitting import fit
    from testbed.model import Model
    from testbed.placing import place
    from testbed.running import run
    from testbed.studies.sweep import study

__all__ = ["DsseError", "InputError", "Model", "check", "fit", "place", "run", "simulate", "study"]

_HOMES = {
    "check": "checking",
    "simulate": "export",
    "fit": "fitting",
    "Model": "model",
    "place": "placing",
    "run": "running",
    "study": "studies.sweep",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts at once."""
    if name in _HOMES:
        return getattr(import_module(f"testbed.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
