"""A private OpenDSS engine, and the few calls that need its low-level interface."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import opendssdirect
from dss_python_backend.events import EventCallbackManager
from opendssdirect.OpenDSSDirect import OpenDSSDirect

from estimator.arrays import Complexes, Floats

Engine = Any  # an OpenDSSDirect context, whose getters and setters share one untyped signature
EngineError = opendssdirect.DSSException


@contextmanager
def open_engine() -> Iterator[Engine]:
    """A fresh context that opens no window, runs no shell command and keeps the working directory."""
    basic = opendssdirect.dss.Basic
    switches = (basic.AllowChangeDir, basic.AllowDOScmd, basic.AllowEditor, basic.AllowForms)
    for switch in switches:  # these hold for the whole process, and a new context obeys them as it starts
        switch(False)
    engine = opendssdirect.dss.NewContext()
    try:
        yield engine
    finally:
        # The library's registries keep every context alive, circuit and all, unless it is taken out.
        api = engine._api_util
        api.lib.Error_Get_Number()
        engine.Basic.ClearAll()
        api.unregister_callbacks()
        api.unregister_callbacks = lambda: None  # or its destructor would register the context again
        for registry in (
            OpenDSSDirect._ctx_to_dss,
            type(api)._ctx_to_util,
            EventCallbackManager._ctx_to_manager,
        ):
            registry.pop(api.ctx, None)


@cache
def vocabulary() -> tuple[list[str], list[str], dict[str, list[str]]]:
    """OpenDSS's commands, options, and properties by class, in the order that settles abbreviations."""
    with open_engine() as engine:
        api, executive = engine._api_util, engine.Executive
        schema = json.loads(api.get_string(api.lib_unpatched.DSS_ExtractSchema(api.ctx, False)))
        commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
    properties = {
        kind["name"].lower(): [
            item["name"].lower() for item in sorted(kind["properties"], key=lambda item: item["index"])
        ]
        for kind in schema["classes"]
    }
    return commands, options, properties


def build_admittances(engine: Engine) -> None:
    """Bring the bus list and every primitive admittance up to date, without solving."""
    whole_matrix = 2
    engine.Solution.BuildYMatrix(whole_matrix, True)


def names_of(engine: Engine, kind: str) -> list[str]:
    """The full names of a class's objects, enabled or not."""
    engine.Circuit.SetActiveClass(kind)
    return [f"{kind}.{name}" for name in engine.ActiveClass.AllNames()] if engine.ActiveClass.Count() else []


def unused_names(engine: Engine, kind: str, labels: list[str]) -> list[str]:
    """Full names for new objects, as near to ``labels`` as the model's own names allow."""
    taken, names = set(names_of(engine, kind)), [f"{kind}.{label}" for label in labels]
    while taken.intersection(names):
        names = [f"{name}_" for name in names]
    return names


def activate(engine: Engine, name: str) -> Any:
    """Make an element the active one. On a wrong name, OpenDSS itself would keep the previous one."""
    if engine.Circuit.SetActiveElement(name) < 0:
        raise KeyError(name)
    return engine.CktElement


def enabled_of(engine: Engine, kind: str) -> list[str]:
    return [name for name in names_of(engine, kind) if activate(engine, name).Enabled()]


def value_of(engine: Engine, name: str, prop: str) -> str:
    activate(engine, name)
    return engine.Properties.Value(prop).lower()


def primitive_admittance(engine: Engine) -> Complexes:
    """The active element's admittance matrix, which OpenDSS stores column by column."""
    flat = engine._api_util.get_float64_array(engine._lib.CktElement_Get_Yprim).view(complex)
    size = round(len(flat) ** 0.5)
    return flat.reshape(size, size).T.copy()


def node_voltages(engine: Engine) -> Complexes:
    """The solved voltages, in the order of ``YNodeOrder``."""
    return engine._api_util.get_float64_array(engine._lib.Circuit_Get_YNodeVarray).view(complex)


class Batch:
    """Several elements, set or read in one call: a Python loop over them would cost more than the solve."""

    def __init__(self, engine: Engine, names: Sequence[str]) -> None:
        self._api = api = engine._api_util
        self._lib = api.lib_unpatched
        classes = {kind.lower(): number for number, kind in enumerate(engine.Basic.Classes(), 1)}
        handles = []
        for name in names:
            kind, _, label = name.partition(".")
            handles.append(self._lib.Obj_GetHandleByName(api.ctx, classes[kind], label.encode()))
            if handles[-1] == api.ffi.NULL:
                raise KeyError(name)
        self._batch = (api.ffi.new("void*[]", handles), len(handles))

    def set(self, prop: str, values: Floats) -> None:
        """Set a property, and keep the factorised system matrix."""
        buffer = self._api.ffi.from_buffer("double[]", np.ascontiguousarray(values, dtype=float))
        operation, flags = self._lib.BatchOperation_Set, self._lib.SetterFlags_AvoidFullRecalc
        self._lib.Batch_Float64ArrayS(*self._batch, prop.encode(), operation, buffer, flags)
        self._api._check_for_error()

    def currents_a(self) -> Complexes:
        """The current into every conductor of every terminal, element after element."""
        return self._api.get_float64_array(self._lib.Alt_CEBatch_Get_Currents, *self._batch).view(complex)
