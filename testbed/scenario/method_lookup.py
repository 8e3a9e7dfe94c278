"""The methods by name: ours, scikit-learn's regressors, and those that other packages install."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from importlib.metadata import entry_points
from typing import Any

from sklearn.utils import all_estimators

from estimator.errors import InputError, suggest
from estimator.methods import joint, plugins
from estimator.methods.baselines import allocation, ann, linear, mle
from estimator.methods.seasonal_rvm import online
from estimator.pipeline.train import Trainer
from testbed.scenario.schema import Method

ENTRY_POINTS = "dsse_testbed.methods"
LEAK = "rvm-leak"
"""A diagnostic that feeds each customer its own reading. It is never ranked with the methods."""

_RVM_OPTIONS = tuple(field.name for field in fields(online.Options))


@dataclass(frozen=True)
class _Entry:
    make: Callable[[Method], Trainer]
    options: tuple[str, ...] = ()


def _rvm(method: Method, closed: bool, leak: bool = False) -> Trainer:
    options = online.Options(**{name: getattr(method, name) for name in _RVM_OPTIONS})
    return partial(online.train, options=options, closed=closed, leak=leak)


def _sklearn(method: Method) -> Trainer:
    regressors = {name.lower(): kind for name, kind in all_estimators("regressor")}
    if (name := (method.regressor or "").lower()) not in regressors:
        raise InputError(f"`regressor` must name a scikit-learn regressor. {suggest(name, regressors)}")
    return _outside(regressors[name], method)


def _outside(thing: Any, method: Method) -> Trainer:
    """A trainer for an object with ``fit`` and ``predict``, or for a class or function that makes one."""
    if isinstance(thing, type) or (callable(thing) and not hasattr(thing, "fit")):
        try:
            thing = thing(**method.options)
        except TypeError as error:
            raise InputError(f"{method.name} does not take these `options`: {error}.") from None
    if not (hasattr(thing, "fit") and hasattr(thing, "predict")):
        raise InputError(f"{method.name} is no method. Give it a `fit` and a `predict`.")
    return partial(plugins.train, method=thing)


_METHODS = {
    "mle": _Entry(lambda _: mle.train),
    "linear": _Entry(lambda _: linear.train),
    "ann": _Entry(lambda _: ann.train),
    "allocation": _Entry(lambda _: allocation.train),
    "rvm-open": _Entry(partial(_rvm, closed=False), _RVM_OPTIONS),
    "rvm-closed": _Entry(partial(_rvm, closed=True), _RVM_OPTIONS),
    LEAK: _Entry(partial(_rvm, closed=True, leak=True), _RVM_OPTIONS),
    "joint": _Entry(lambda method: partial(joint.train, robust=method.robust), ("robust",)),
    "sklearn": _Entry(_sklearn, ("regressor", "options")),
}


def is_ours(method: Method) -> bool:
    return method.name in _METHODS and method.name != "sklearn"


def trainer(method: Method, given: Mapping[str, Any] | None = None) -> Trainer:
    """How to train a method. ``given`` holds those that the caller passed from Python, by name."""
    given = {name.lower(): thing for name, thing in (given or {}).items()}
    if method.name in _METHODS and method.name in given:
        raise InputError(f"'{method.name}' is the name of a built-in method. Give yours another.")
    if method.name in _METHODS:
        entry = _METHODS[method.name]
    elif method.name in given:
        entry = _Entry(partial(_outside, given[method.name]), ("options",))
    else:
        installed = {point.name.lower(): point for point in entry_points(group=ENTRY_POINTS)}
        if method.name not in installed:
            raise InputError(
                f"unknown method '{method.name}'. {suggest(method.name, [*_METHODS, *given, *installed])}"
            )
        try:
            entry = _Entry(partial(_outside, installed[method.name].load()), ("options",))
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"the plug-in '{method.name}' does not load: {error}. Install it again."
            ) from None
    changed = set(method.model_dump(exclude_defaults=True)) - {"name", "label", "defence", *entry.options}
    if changed:
        raise InputError(f"{method.name} has no option {', '.join(sorted(changed))}. Remove it.")
    return entry.make(method)
