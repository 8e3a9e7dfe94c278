"""Which meters report while the estimator runs, and how accurately."""

from dataclasses import dataclass

from estimator.arrays import Bools
from estimator.network import Network
from estimator.stored import stored_as


@stored_as("Accuracy")
@dataclass(frozen=True)
class Accuracy:
    """Each meter's ± error as a share of its reading, taken as three standard deviations."""

    power: float = 0.01
    voltage: float = 0.002
    pmu: float = 0.0001  # its angle's error is the same number, in radians


@stored_as("Metering")
@dataclass(frozen=True, eq=False)
class Metering:
    """The meters that will report while the estimator runs."""

    live: Bools  # (customer,) reports its power and voltage at once
    flows: tuple[tuple[int, int], ...]  # the (element, position at terminal 1) of each metered conductor
    step_h: float
    others: str = "history"  # what is known of the other customers: history, late, voltage or bills
    delay_h: float = 24.0  # the longest that a late reading takes
    accuracy: Accuracy = Accuracy()
    secondaries: bool = True  # False if the network stops short of the smart meters' own voltages

    @property
    def voltage(self) -> Bools:
        """Whose voltage is read live."""
        return self.live | (self.others == "voltage")


def flow_conductors(network: Network, names: list[str]) -> tuple[tuple[int, int], ...]:
    """The conductors that flow meters on these elements read, in the network's order."""
    elements = sorted({network.element_index[name] for name in names})
    return tuple(
        (element, position)
        for element in elements
        for position in network.conductors(element)
        if network.energised[network.elements[element].nodes[0, position]]
    )


def meterable(network: Network) -> list[str]:
    """The elements that can carry a flow meter."""
    controlled = {control.element for control in network.controls}
    kinds = ("line", "transformer", "reactor")
    return [
        element.name
        for index, element in enumerate(network.elements)
        if element.kind in kinds and index not in controlled and flow_conductors(network, [element.name])
    ]
