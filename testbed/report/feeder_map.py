"""The feeder on a pair of axes: its lines, its meters, and a value at each bus."""

from collections.abc import Iterable, Mapping
from itertools import compress, repeat
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from estimator.arrays import Bools, Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.measurements.sensor_kinds import BUS_VOLTAGE, PMU_VOLTAGE
from estimator.measurements.sensors import branch_of, bus_at
from estimator.network.topology import PRIMARY_V, Topology

Positions = dict[str, tuple[float, float]]

ENOUGH_COORDINATES = 0.5
"""The model's own coordinates are used if they place this share of the forks on the primary network."""


def bus_positions(topology: Topology) -> tuple[Positions, bool]:
    """Each bus's position, and whether those are the model's coordinates and not a diagram's."""
    if positions := _from_coordinates(topology):
        return positions, True
    return dict.fromkeys(topology.graph, (0.0, 0.0)) | _tidy_tree(topology.tree, topology.root), False


def draw_feeder(
    ax: Axes,
    metered: MeteredNetwork,
    meters: bool = True,
    live: Bools | None = None,
    read: Bools | None = None,
) -> Positions:
    """Draw the lines and the meters, and return each bus's position.

    The meters are labelled for a legend. ``live`` marks other customers as live than the metering's own,
    and ``read`` says which of its sensors gave any reading.
    """
    topology, network = metered.topology, metered.network
    positions, to_scale = bus_positions(topology)
    if to_scale:
        ax.set_aspect("equal", adjustable="datalim")
    edges = list(topology.graph.edges)
    fed = np.array([min(topology.customers_below[a], topology.customers_below[b]) for a, b in edges])
    widths = 0.5 + 1.8 * np.sqrt(fed / len(network.customers))
    segments = [(positions[a], positions[b]) for a, b in edges]
    ax.add_collection(LineCollection(segments, colors="#9aa3ad", linewidths=widths.tolist(), zorder=1))
    ax.autoscale_view()
    ax.set_axis_off()
    if meters:
        smart = [
            topology.customer_bus[k] for k in np.flatnonzero(metered.metering.live if live is None else live)
        ]
        sensors = list(compress(metered.metering.sensors, repeat(True) if read is None else read))
        branches = dict.fromkeys(branch_of(s.place) for s in sensors if s.kind.place == "branch")
        ends = [topology.buses(network.element_index[name]) for name in branches]
        flows = np.reshape([points(positions, buses).mean(axis=0) for buses in ends], (-1, 2))
        pmus, voltmeters = (
            points(positions, sorted({bus_at(network, s.place) for s in sensors if s.kind == kind}))
            for kind in (PMU_VOLTAGE, BUS_VOLTAGE)
        )
        size = 0.7 * marker_area(metered)
        _mark(ax, points(positions, smart), "live smart meter", marker="^", s=size, c="k", ec="w", lw=0.4)
        _mark(ax, flows, "flow meter", marker="D", s=55, c="none", edgecolors="#d55e00", lw=1.8)
        _mark(ax, pmus, "PMU", marker="*", s=170, c="#0072b2", lw=0)
        _mark(ax, voltmeters, "voltmeter", marker="s", s=90, c="none", edgecolors="#0072b2", lw=1.8)
    return positions


def colour_buses(
    ax: Axes,
    metered: MeteredNetwork,
    positions: Positions,
    values: Mapping[str, float],
    label: str,
    low_is_bad: bool = False,
    **style: Any,
) -> None:
    """A dot at each bus with a value, the worst dark and on top. ``style`` goes to ``scatter``."""
    buses = sorted(
        (bus for bus in values if np.isfinite(values[bus])), key=values.__getitem__, reverse=low_is_bad
    )
    if buses:
        style = {
            "cmap": "viridis" if low_is_bad else "viridis_r",
            "s": marker_area(metered),
            "lw": 0,
            "zorder": 2,
        } | style
        x, y = points(positions, buses).T
        dots = ax.scatter(x, y, c=[values[bus] for bus in buses], **style)
        ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.75, aspect=30, format="{x:.4g}")


def map_note(metered: MeteredNetwork) -> str:
    """For the end of a map's caption."""
    note = "A thicker line feeds more customers."
    if _from_coordinates(metered.topology):
        return note
    return f"{note} The model has too few coordinates, so this is a diagram, with the source at the left."


def points(positions: Positions, buses: Iterable[str]) -> Floats:
    """(bus, 2)."""
    return np.array([positions[bus] for bus in buses], dtype=float).reshape(-1, 2)


def marker_area(metered: MeteredNetwork) -> float:
    """In points², smaller on a crowded map."""
    return float(np.clip(500 / np.sqrt(len(metered.network.customers)), 10, 80))


def _mark(ax: Axes, at: Floats, label: str, **style: Any) -> None:
    if len(at):
        ax.scatter(at[:, 0], at[:, 1], label=label, zorder=3, **style)


def _from_coordinates(topology: Topology) -> Positions:
    """A bus without coordinates goes beside its neighbour that has some. Empty if too few have any."""
    graph, given = topology.graph, topology.network.coordinates
    known = {bus: given[bus] for bus in graph if bus in given and np.isfinite(given[bus]).all()}
    primary = {topology.bus_of[node] for node in np.flatnonzero(topology.network.base_v > PRIMARY_V)}
    forks = [bus for bus in primary if graph.degree[bus] > 2] or list(graph)
    if len(set(known.values())) < 2 or np.mean([bus in known for bus in forks]) < ENOUGH_COORDINATES:
        return {}
    step = 0.012 * np.ptp(list(known.values()), axis=0).max() * min(1.0, np.sqrt(300 / len(known)))
    positions, frontier, heading = dict(known), list(known), dict[str, float]()
    for bus in frontier:  # it grows, breadth first
        unplaced = [other for other in graph[bus] if other not in positions]
        for number, other in enumerate(unplaced):
            heading[other] = heading.get(bus, -np.pi / 4) + 2 * np.pi * number / (len(unplaced) + 1)
            x, y = positions[bus]
            positions[other] = (x + step * np.cos(heading[other]), y + step * np.sin(heading[other]))
        frontier += unplaced
    return dict.fromkeys(graph, positions[frontier[0]]) | positions  # a bus may be joined by coupling alone


def _tidy_tree(tree: nx.DiGraph, root: str) -> Positions:
    """The source at the left, a row for each leaf, and each bus level with the middle of its children."""
    depth, row, leaves = nx.single_source_shortest_path_length(tree, root), dict[str, float](), 0
    for bus in nx.dfs_postorder_nodes(tree, root):
        rows = [row[child] for child in tree[bus]]
        row[bus] = (rows[0] + rows[-1]) / 2 if rows else leaves
        leaves += not rows
    return {bus: (float(depth[bus]), -float(row[bus])) for bus in row}
