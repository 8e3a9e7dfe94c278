"""The numeric steps: LDLᵀ with fixed 2×2 pivots, back substitution, and selected entries of the inverse.

For each pivot the factor holds the three entries of its inverse, then a pair of multipliers for every
later row of the front, the right side last.
"""

from typing import Any

from estimator.arrays import Floats
from estimator.linalg.multifrontal_plan import Plan
from estimator.linalg.simd import inlined, inner, load, prefetch, splat, store, stream

AHEAD = 48
"""The factor of a large feeder outgrows the cache, so its rows are fetched this far ahead."""

CACHED_ROWS = 2**18
"""A factor of more rows than this (16 MiB) would only push all else out of the cache, so it goes past it."""


@inner
def _clear(work: Floats, base: int, size: int) -> None:
    for column in range(size):
        at = base + column * (size + 1)
        for row in range(column, size + 1):
            store(work, at + row, splat(0.0))


@inlined
def _keep(factor: Floats, row: int, value: Any) -> None:
    if len(factor) > CACHED_ROWS:
        stream(factor, row, value)
    else:
        store(factor, row, value)


@inner
def _eliminate(work: Floats, base: int, size: int, pivots: int, factor: Floats, at: int) -> None:
    """Eliminate a front's first variables, leaving their Schur complement in its other columns."""
    for pivot in range(0, pivots, 2):
        one = base + pivot * (size + 1)
        two = one + size + 1
        a, b, c = load(work, one + pivot), load(work, one + pivot + 1), load(work, two + pivot + 1)
        scale = splat(1.0) / (a * c - b * b)
        a, b, c = c * scale, (splat(0.0) - b) * scale, a * scale
        pairs = at + 3 - 2 * (pivot + 2)
        _keep(factor, at, a)
        _keep(factor, at + 1, b)
        _keep(factor, at + 2, c)
        for row in range(pivot + 2, size + 1):
            x, y = load(work, one + row), load(work, two + row)
            _keep(factor, pairs + 2 * row, a * x + b * y)
            _keep(factor, pairs + 2 * row + 1, b * x + c * y)
        for column in range(pivot + 2, size, 2):  # two columns at once; fronts are of even size
            left = base + column * (size + 1)
            right = left + size + 1
            x, y = load(work, one + column + 1), load(work, two + column + 1)
            x1, y1 = a * x + b * y, b * x + c * y
            x, y = load(work, one + column), load(work, two + column)
            x0, y0 = a * x + b * y, b * x + c * y
            store(work, left + column, load(work, left + column) - x * x0 - y * y0)
            for row in range(column + 1, size + 1):
                x, y = load(work, one + row), load(work, two + row)
                store(work, left + row, load(work, left + row) - x * x0 - y * y0)
                store(work, right + row, load(work, right + row) - x * x1 - y * y1)
        at = pairs + 2 * (size + 1)


@inner
def factorise(plan: Plan, q: Floats, work: Floats, factor: Floats) -> None:
    """Assemble the systems from ``q``, factor them, and carry their right sides forward."""
    index, weight, in_parent = plan.term_index, plan.term_weight, plan.in_parent
    for front in range(len(plan.pivots)):
        start, base, pivots = plan.start[front], plan.offset[front], plan.pivots[front]
        size = plan.start[front + 1] - start
        if plan.leaf[front]:
            _clear(work, base, size)
        for term in range(plan.term_start[front], plan.term_start[front + 1]):
            prefetch(q, index[min(term + AHEAD, len(weight) - 1), 1])
            prefetch(q, index[min(term + AHEAD, len(weight) - 1), 2])
            value = splat(weight[term]) * load(q, index[term, 1]) * load(q, index[term, 2])
            store(work, index[term, 0], load(work, index[term, 0]) + value)
        _eliminate(work, base, size, pivots, factor, plan.factor_start[front])
        parent = plan.parent[front]
        if parent < 0:
            continue
        above = plan.start[parent + 1] - plan.start[parent]
        if plan.first_child[front]:
            _clear(work, plan.offset[parent], above)
        for column in range(pivots, size):
            source = base + column * (size + 1)
            target = plan.offset[parent] + in_parent[start + column] * (above + 1)
            for row in range(column, size):
                place = target + in_parent[start + row]
                store(work, place, load(work, place) + load(work, source + row))
            store(work, target + above, load(work, target + above) + load(work, source + size))


@inner
def substitute(plan: Plan, factor: Floats, solution: Floats) -> None:
    """Finish the solve that ``factorise`` began."""
    variables = plan.variables
    for front in range(len(plan.pivots) - 1, -1, -1):
        start, end = plan.start[front], plan.factor_start[front + 1]
        size = plan.start[front + 1] - start
        for pivot in range(plan.pivots[front] - 2, -1, -2):
            prefetch(solution, variables[max(start + pivot - AHEAD // 2, 0)])
            prefetch(solution, variables[max(start + pivot + 1 - AHEAD // 2, 0)])
            pairs = end - 2 * (size + 1)
            x, y = load(factor, end - 2), load(factor, end - 1)
            for row in range(size - 1, pivot + 1, -1):
                prefetch(factor, pairs + 2 * row - AHEAD)
                prefetch(factor, pairs + 2 * row - AHEAD + 1)
                known = load(solution, variables[start + row])
                x = x - load(factor, pairs + 2 * row) * known
                y = y - load(factor, pairs + 2 * row + 1) * known
            store(solution, variables[start + pivot], x)
            store(solution, variables[start + pivot + 1], y)
            end = pairs + 2 * (pivot + 2) - 3


@inner
def _invert_pivot(work: Floats, base: int, size: int, pivot: int, factor: Floats, pairs: int) -> None:
    """Takahashi's recurrence: a pivot's rows and columns of the inverse, from those after it."""
    one = base + pivot * (size + 1)
    two = one + size + 1
    at = pairs + 2 * (pivot + 2) - 3
    a, b, c = load(factor, at), load(factor, at + 1), load(factor, at + 2)
    for row in range(pivot + 2, size):
        line = base + row * (size + 1)
        x, y = splat(0.0), splat(0.0)
        for other in range(pivot + 2, size):
            known = load(work, line + other)
            x = x - load(factor, pairs + 2 * other) * known
            y = y - load(factor, pairs + 2 * other + 1) * known
        store(work, one + row, x)
        store(work, two + row, y)
        store(work, line + pivot, x)
        store(work, line + pivot + 1, y)
        a = a - load(factor, pairs + 2 * row) * x
        b = b - load(factor, pairs + 2 * row) * y
        c = c - load(factor, pairs + 2 * row + 1) * y
    store(work, one + pivot, a)
    store(work, one + pivot + 1, b)
    store(work, two + pivot, b)
    store(work, two + pivot + 1, c)


@inner
def answer_queries(plan: Plan, factor: Floats, work: Floats, answers: Floats) -> None:
    """Add the plan's sums over the inverse to ``answers``, at about the cost of a factorisation."""
    index, weight, in_parent = plan.query_index, plan.query_weight, plan.in_parent
    for front in range(len(plan.pivots) - 1, -1, -1):
        start, base, pivots = plan.start[front], plan.offset[front], plan.pivots[front]
        size, parent = plan.start[front + 1] - start, plan.parent[front]
        above = plan.start[parent + 1] - plan.start[parent]
        for column in range(pivots, size):
            source = plan.offset[parent] + in_parent[start + column] * (above + 1)
            for row in range(pivots, size):
                store(work, base + column * (size + 1) + row, load(work, source + in_parent[start + row]))
        end = plan.factor_start[front + 1]
        for pivot in range(pivots - 2, -1, -2):
            pairs = end - 2 * (size + 1)
            _invert_pivot(work, base, size, pivot, factor, pairs)
            end = pairs + 2 * (pivot + 2) - 3
        for query in range(plan.query_start[front], plan.query_start[front + 1]):
            value = splat(weight[query]) * load(work, index[query, 0])
            store(answers, index[query, 1], load(answers, index[query, 1]) + value)
