"""Laterals and transformers that have lost all their customers to another phase.

When a transformer with one customer is on another phase than recorded, moving that customer to a neighbouring
transformer on the true phase explains nearly as much. The search cannot undo that one change at a time:
the empty transformer shows no phase, and the customer cannot return to the wrong one.
"""

from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis, Wiring
from estimator.network.edits import primary_nodes


def follow_customers(fit: Fit, proposal: Hypothesis) -> None:
    """Put each emptied lateral on the phase that its customers went to, and give them back to it.

    A customer that really shares another transformer leaves again in a later round, and the lateral then
    returns to its recorded phase.
    """
    hypothesis, topology, recorded = fit.hypothesis, fit.solution.topology, fit.hypothesis.recorded.topology
    mapping_of = {
        customer: index
        for index, wiring in hypothesis.rewired.items()
        if hypothesis.connections[index].kind == "pairing" and not wiring.earlier
        for customer in hypothesis.connections[index].customers(recorded).tolist()
    }

    def phase_of(customer: int) -> int:
        transformer = topology.service_transformers(customer)[0]
        return topology.network.phase(primary_nodes(topology.network, transformer)[0])

    emptied: dict[int, tuple[set[int], Wiring]] = {}  # by connection: its own customers, and their phase
    for index, connection in enumerate(hypothesis.connections):
        own = set(connection.customers(recorded).tolist())
        if connection.kind != "phase" or not own or not own <= mapping_of.keys():
            continue
        phases, now = set(map(phase_of, own)), hypothesis.wiring(index)
        for nodes in connection.choices:
            if phases == {topology.network.phase(nodes[0])} and nodes != now.nodes and not now.earlier:
                emptied[index] = own, Wiring(nodes)

    # A lateral that has gained other customers stays, unless those go back too.
    returning = {customer for own, _ in emptied.values() for customer in own}
    for index, (own, wiring) in emptied.items():
        if returning.issuperset(hypothesis.connections[index].customers(topology).tolist()):
            proposal.rewire(index, wiring)
            for mapping in (mapping_of[customer] for customer in own):
                proposal.rewire(mapping, Wiring(hypothesis.connections[mapping].choices[0]))
