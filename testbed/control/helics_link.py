"""A HELICS value federate that takes and sends text, and that waits for no broker for ever."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from time import sleep

import helics

from estimator.errors import DsseError, InputError

POLL_S = 0.002
"""Waiting is done in Python, in naps this long, so that Ctrl-C is heard."""

SETTLE_S = 1e-3
"""We read this long after a message, in the federation's time: all who publish with it have then done so."""

_HOST = r"[A-Za-z0-9][\w.-]*"


class Link:
    def __init__(
        self, federate: helics.HelicsValueFederate, inputs: Mapping[str, str], outputs: Iterable[str]
    ) -> None:
        self.federate = federate
        self.inputs = {
            port: helics.helicsFederateRegisterSubscription(federate, key, "") for port, key in inputs.items()
        }
        self.outputs = {
            name: helics.helicsFederateRegisterPublication(federate, name, helics.HELICS_DATA_TYPE_STRING, "")
            for name in outputs
        }

    def arrivals(self) -> Iterator[dict[str, str]]:
        """The new text of each input, at each time that has any, until the publishers have left."""
        helics.helicsFederateEnterExecutingModeAsync(self.federate)
        self._wait(helics.helicsFederateEnterExecutingModeComplete)
        granted = 0.0
        while True:
            new = {
                p: helics.helicsInputGetString(i)
                for p, i in self.inputs.items()
                if helics.helicsInputIsUpdated(i)
            }
            if new:
                yield new
            if granted >= helics.HELICS_TIME_MAXTIME:
                return
            granted = self._request(helics.HELICS_TIME_MAXTIME)
            settled = min(granted + SETTLE_S, helics.HELICS_TIME_MAXTIME)
            while granted < settled - SETTLE_S / 2:
                granted = self._request(settled)

    def _request(self, time_s: float) -> float:
        helics.helicsFederateRequestTimeAsync(self.federate, time_s)
        return self._wait(helics.helicsFederateRequestTimeComplete)

    def publish(self, texts: Mapping[str, str]) -> None:
        for name, text in texts.items():
            helics.helicsPublicationPublishString(self.outputs[name], text)

    def _wait(self, complete: Callable[[helics.HelicsValueFederate], float]) -> float:
        while not helics.helicsFederateIsAsyncOperationCompleted(self.federate):
            sleep(POLL_S)
        return complete(self.federate)


@contextmanager
def joined(
    name: str,
    broker: str,
    interface: str,
    timeout_s: float,
    inputs: Mapping[str, str],
    outputs: Iterable[str],
) -> Iterator[Link]:
    """Join the broker at HOST:PORT, and leave it whatever happens, so that no other federate waits for us."""
    if (
        not (address := re.fullmatch(rf"({_HOST}):(\d{{1,5}})", broker))
        or not 0 < int(address[2]) < 2**16 - 1
    ):
        raise InputError(f"broker: '{broker}' is no address. Write HOST:PORT, such as 127.0.0.1:23404.")
    if not re.fullmatch(_HOST, interface):
        raise InputError(
            f"interface: '{interface}' is no address. Give one of this machine's, such as 127.0.0.1."
        )
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"name: '{name}' cannot name a federate. Use letters, digits and _ . -")
    if not 0 < timeout_s <= 1e6:
        raise InputError(f"timeout: {timeout_s} is no time to wait. Give some seconds, such as 30.")
    info, timeout_ms = helics.helicsCreateFederateInfo(), round(1000 * timeout_s)
    helics.helicsFederateInfoSetCoreType(info, helics.HELICS_CORE_TYPE_ZMQ)
    helics.helicsFederateInfoSetCoreInitString(
        info,
        f"--federates=1 --broker_address=tcp://{broker} "
        f"--local_interface=tcp://{interface} --timeout={timeout_ms}ms --networktimeout={timeout_ms}ms "
        f"--tick={timeout_ms}ms --loglevel=no_print",
    )
    try:
        federate = helics.helicsCreateValueFederate(name, info)
    except helics.HelicsException as error:
        raise InputError(
            f"broker: cannot join a HELICS broker at {broker} within {timeout_s:g} s ({error}). Start "
            "one with room for this federate, or give its address with --broker."
        ) from None
    try:
        yield Link(federate, inputs, outputs)
    except helics.HelicsException as error:
        raise DsseError(f"the federation at {broker} failed: {error}. See the broker's log.") from None
    finally:
        with suppress(helics.HelicsException):
            if helics.helicsFederateGetState(federate) in _PENDING:  # else it would wait
                helics.helicsCoreDisconnect(helics.helicsFederateGetCore(federate))
            helics.helicsFederateDisconnect(federate)


_PENDING = (helics.HELICS_STATE_PENDING_EXEC, helics.HELICS_STATE_PENDING_TIME)
