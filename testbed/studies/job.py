"""What a worker does with one case, on this machine or another."""

import errno
from collections.abc import Iterable
from dataclasses import dataclass, fields
from importlib.metadata import entry_points
from typing import Any

from estimator.errors import DsseError
from estimator.parallel import Workers
from testbed.cache import code_digest, digest, folder
from testbed.control import lookup
from testbed.control.comparison import ControlComparison
from testbed.evaluation.runner import Runner, metrics_table
from testbed.scenario import method_lookup
from testbed.scenario.control_keys import ControlSpec
from testbed.scenario.method_keys import MethodSpec
from testbed.scenario.resolve import Experiment
from testbed.studies.plug_in_code import plug_in_code

Rows = list[dict[str, Any]]
"""Those of ``metrics.csv``."""

OTHER_CODE = "runs other code than this command: dsse-testbed, a plug-in or a numerical library differs."


@dataclass(frozen=True)
class Failure:
    reason: str
    fatal: bool = False  # no other case would fare better


@dataclass(frozen=True)
class Job:
    """An experiment without its feeder and profiles, which go to each worker once."""

    own: dict[str, Any]
    code: str

    @classmethod
    def split(cls, experiment: Experiment) -> tuple["Job", dict[str, Any]]:
        """The job; and the feeder, then the profiles, each under a name for that very object."""
        own = {field.name: getattr(experiment, field.name) for field in fields(experiment)}
        shared = {f"dsse-input-{id(part)}": part for part in (own.pop("feeder"), *own["profiles"].values())}
        own["profiles"] = list(own["profiles"])
        return cls(own, fingerprint(experiment.scenario.methods, experiment.scenario.control)), shared


def run_job(job: Job, feeder: Any, *profiles: Any) -> Rows | Failure:
    """Score a case. Its truth and its trained models come from this machine's cache, or go into it."""
    try:
        tables = dict(zip(job.own["profiles"], profiles, strict=True))
        own: dict[str, Any] = job.own | {"feeder": feeder, "profiles": tables}
        experiment = Experiment(**own)
        if fingerprint(experiment.scenario.methods, experiment.scenario.control) != job.code:
            return Failure(f"A worker {OTHER_CODE} Give every worker the same versions.", fatal=True)
        runner = Runner(experiment, Workers(1), share_models=True)
        spec = experiment.scenario.control
        control = ControlComparison(runner, lookup.find_controller(spec)) if spec else None
        outcomes = map(runner.run, experiment.scenario.methods)
        return [metrics_table([control.add(o) if control else o]).to_dict("records")[0] for o in outcomes]
    except DsseError as error:
        return Failure(str(error))
    except Exception as error:  # a plug-in may raise anything
        if isinstance(error, OSError) and _disk_is_full(error):
            return Failure(
                f"{folder()}: the cache's disk is full. Free some space, or move DSSE_CACHE.", True
            )
        return Failure(f"{type(error).__name__}: {error}".removesuffix(": "))


def _disk_is_full(error: OSError) -> bool:
    """numpy reports a short write with no error number."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT) or "requested and" in str(error)


def fingerprint(chosen: Iterable[MethodSpec], control: ControlSpec | None = None) -> str:
    """Of the code that runs the methods and the controller: ours, and each plug-in's version and modules."""
    names = {method.name for method in chosen if not method_lookup.is_ours(method)}
    points = [
        p
        for p in (entry_points(group=method_lookup.ENTRY_POINTS) if names else ())
        if p.name.lower() in names
    ]
    if control and control.controller not in lookup.CONTROLLERS:
        points += [point for name, point in lookup.installed().items() if name == control.controller]
    plug_ins = [(p.name, p.value, p.dist.version if p.dist else "", plug_in_code(p)) for p in points]
    return digest(code_digest(), sorted(plug_ins))
