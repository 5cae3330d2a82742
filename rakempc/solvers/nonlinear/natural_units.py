"""Finds the units in which a problem's numbers are near one.

Every derivative hints at the ratio of two units, and every start, bound and violation at one unit.
Some hints mislead, such as a weight that only regularizes or a bound that is never reached. So the
logarithms of the units are fitted to all of them in the 1-norm, which lets the majority win.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.solvers.backends.passes import each, largest, repeat, summed
from rakempc.solvers.lqr import blocks
from rakempc.solvers.nonlinear.derivatives import finite, jacobians, slope_and_bend
from rakempc.solvers.nonlinear.instance import Box, Instance, Node, Place, askew
from rakempc.solvers.nonlinear.units import Units

# In powers of two. Within these of one the user's units are kept, and with them every iterate.
_PLAIN, _PLAIN_COST = 5, (-10, 13)
_NO_BOUND = 1e11  # a larger one says nothing about the units
_PROBE = 0.3  # of a unit
_MOST_PROBES = 6
_SETTLED = 2  # powers of two, by which a fit may differ from the one before
_THINNEST = 8  # powers of two, by which a thin constraint is magnified at the most
_REFITS = 10


class _Sizes(NamedTuple):
    """The largest of each over the nodes. Variables are the states and then the controls, and
    outputs the next states and then the constraints."""

    slopes: Array  # (outputs, variables)
    cost_slope: Array
    curvature: Array
    flatness: Array  # the reciprocals of those two, where they are not zero
    room: Array  # between each variable's bounds


class _Distances(NamedTuple):
    """From a point to where the problem wants it, and again the largest over the nodes."""

    needed: Array  # how far each variable must move, and then each constraint
    to_minimum: Array  # of the cost, along each variable
    nearness: Array  # of each constraint to zero, as a reciprocal
    slack: Array  # of each inequality


class _Hints(NamedTuple):
    """Zero is no hint. The weights are for a unit that falls short of one, or exceeds it."""

    sizes: Array
    if_small: Any
    if_large: Any


class _Probe(NamedTuple):
    number: Array
    logs: Array  # of the units that were last fitted
    offset: Array
    distances: _Distances  # as seen from the start


def natural_units(instance: Instance) -> Units:
    """A start can hide what depends on what: a car at rest has slopes of zero, or of rounding
    error. So unless all looks plain there, the slopes are taken again a fraction of a unit away,
    until the units that they give stay the same."""
    n, m = len(instance.x0), instance.problem.control_size
    dtype, is_idle = instance.x0.dtype, ~jnp.isfinite(instance.x0).all()  # an idle lane is NaN

    def look(probe: _Probe) -> tuple[Array, Any]:
        sizes, distances, bounded = _measured(instance, probe.offset)
        is_first = probe.number == 0
        distances = jax.tree.map(partial(jnp.where, is_first), distances, probe.distances)
        logs, hinted = _fitted(instance, sizes, distances, bounded)
        # Too near a probe gives too large a unit, and the reverse, so the fits are averaged.
        logs = jnp.where(probe.number > 1, (logs + probe.logs) / 2, logs)
        is_plain = (abs(logs) <= _PLAIN).all()
        unit = jnp.exp(float(np.log(2)) * logs)
        steepest = (sizes.slopes[n:] * unit[None]).max(1)
        rows = _of_rows(steepest, distances)
        is_clear = is_plain & hinted.all() & (abs(rows) <= _PLAIN).all() & (steepest > 0).all()
        is_settled = jnp.where(is_first, is_clear, (abs(logs - probe.logs) <= _SETTLED).all())
        after = _Probe(
            probe.number + 1, logs, _PROBE * hinted * unit * askew(n + m, dtype), distances
        )
        go_on = ~is_idle & ~is_settled & (probe.number < _MOST_PROBES)
        return go_on, (after, is_plain, rows, _of_cost(sizes, unit))

    zeros = jnp.zeros(n + m, dtype)
    unknown = _no_distances(instance)
    last, is_plain, rows, cost = repeat(
        look, lambda _, found: found[0], _Probe(jnp.int32(0), zeros, zeros, unknown)
    )[1]
    logs = last.logs
    rows = jnp.where(is_plain & (abs(rows) <= _PLAIN), 0, rows)
    found = _power_of_two(jnp.concatenate([jnp.where(is_plain, 0, logs), rows, cost[None]]))
    node_rows = len(instance.split(instance.soft)[1])
    return Units._make([*jnp.split(found[:-1], np.cumsum([n, m, node_rows])), found[-1]])


def _no_distances(instance: Instance) -> _Distances:
    variables, rows = len(instance.x0) + instance.problem.control_size, (~instance.is_bound).sum()
    counts = variables + rows, variables, rows, rows
    return _Distances(*(jnp.zeros(count, instance.x0.dtype) for count in counts))


def _of_rows(steepest: Array, distances: _Distances) -> Array:
    """A constraint's unit is its change over a unit of the variables. It is larger if the limit is
    far, and smaller if the start has only a sliver of room, as it has of a tight budget."""
    is_thin = (distances.needed[len(distances.to_minimum) :] == 0) & (distances.slack > 0)
    thin = jnp.clip(2.0**_PLAIN * distances.slack, steepest / 2.0**_THINNEST, steepest)
    return _log2(jnp.maximum(jnp.where(is_thin, thin, steepest), finite(0.25 / distances.nearness)))


def _of_cost(sizes: _Sizes, unit: Array) -> Array:
    """A larger unit loosens the tolerance, so it takes all terms of the cost to be large."""
    powers = jnp.stack([unit, unit**2])
    most = _log2((powers * jnp.stack([sizes.cost_slope, sizes.curvature])).max())
    terms = finite(powers / sizes.flatness).max(0)
    least = _log2(jnp.where(terms > 0, terms, jnp.inf).min())
    return jnp.where(most < _PLAIN_COST[0], most, jnp.maximum(least - _PLAIN_COST[1], 0))


def _measured(instance: Instance, offset: Array) -> tuple[_Sizes, _Distances, Array]:
    """At x0 and zero controls, moved by `offset`. Also the share of nodes that bound a variable."""
    x0, n = instance.x0, len(instance.x0)

    def placed(node: Node) -> tuple[Array, Array]:
        x = jnp.where(node.has_parent, _moved(node.state_box, x0, offset[:n]), x0)
        return x, _moved(node.control_box, jnp.zeros_like(offset[n:]), offset[n:])

    def at_node(node: Node, place: Place) -> Any:
        _, node_on, _, edge_on = instance.split(node.active)
        edge, chosen = (place.above, place.applied), (instance.decision_state(place), place.u)
        on = jnp.concatenate([jnp.full(n, node.has_parent), node_on, edge_on])
        slopes, for_controls = jacobians(instance, node, place), ((0, 0), (0, len(place.u)))
        slopes[1] = jnp.pad(slopes[1], for_controls)
        of_state = _size(slope_and_bend(instance.node_cost, node, place.x), node.has_parent)
        of_control = _size(slope_and_bend(instance.control_cost, node, *chosen), node.has_control)
        rows = jnp.concatenate(
            [
                instance.node_constraints(place.x, node.params),
                instance.edge_constraints(*edge, node.params),
            ]
        )
        _, node_equal, _, edge_equal = instance.split(instance.equality)
        broken = jnp.where(jnp.concatenate([node_equal, edge_equal]), rows, jnp.maximum(rows, 0))
        drift = _size(instance.dynamics(*edge, node.params) - place.above, node.has_parent)
        box = Box(*map(jnp.append, node.state_box, node.control_box))
        used = jnp.append(jnp.full(n, node.has_parent), jnp.full(len(place.u), node.has_control))
        rest = jnp.pad(x0, (0, len(place.u)))
        outside = _size(_moved(box, rest, 0) - rest, used)
        moves = jnp.maximum(outside, jnp.pad(_steps(instance) * drift, (0, len(place.u))))
        room = _size((box.upper - box.lower) / 2, used & (box.upper - box.lower < _NO_BOUND))
        costs = node.probability * (jnp.pad(of_state, for_controls) + of_control)
        sizes = _Sizes(
            _size(jnp.concatenate(slopes), on[:, None]),
            costs[0],
            costs[1],
            finite(1 / costs),
            room,
        )
        distances = (
            jnp.append(moves, _size(broken, on[n:])),
            jnp.where(on[n:] & ~jnp.isnan(rows), 1 / abs(rows), 0),
            _size(rows - broken, on[n:]),
        )
        return largest((sizes, distances)), summed((room > 0).astype(x0.dtype) / instance.tree.size)

    places = instance.places(*each(placed, instance.nodes))
    (sizes, (needed, *of_rows)), bounded = each(at_node, instance.nodes, places)
    return sizes, _Distances(needed, finite(sizes.cost_slope / sizes.curvature), *of_rows), bounded


def _fitted(
    instance: Instance, sizes: _Sizes, distances: _Distances, bounded: Array
) -> tuple[Array, Array]:
    """The logarithm of each variable's unit, and whether anything hinted at it.

    The unknowns are the variables, the constraints, the cost and the cost's square root.
    """
    n, (outputs, variables) = len(instance.x0), sizes.slopes.shape
    count, dtype = variables + outputs - n + 2, instance.x0.dtype

    def padded(values: Array) -> Array:
        return jnp.pad(values, (0, count - len(values)))

    table = [
        sizes.slopes[:n] * (_steps(instance) * (1 - np.eye(n, variables))).astype(dtype),
        jnp.zeros((variables - n, variables), dtype),
        sizes.slopes[n:],
        sizes.cost_slope[None],
        jnp.sqrt(sizes.curvature)[None],
    ]
    weight = np.r_[np.ones(count - 2), 0.2, 0.6][:, None].astype(dtype)
    # Not every slope need be near one, but a constraint's only one must.
    lone = (sizes.slopes[n:] > 0).astype(dtype).sum(1) == 1
    leeway = jnp.where(jnp.pad(lone, (variables, 2))[:, None], weight, 0.3 * weight)
    ratios = _Hints(jnp.concatenate(table), weight, leeway)  # of each unknown to each variable

    # A small start or step may be rounding error, and a wide bound a formality. So all the hints
    # of such a kind together weigh less than a single large start, or a single narrow bound.
    looks_meant = abs(_log2(sizes.room)) <= _PLAIN
    starts = jnp.stack(
        list(map(padded, (finite(abs(instance.x0)), distances.to_minimum, distances.needed)))
    )
    room, shares = padded(sizes.room), padded(bounded)
    wide = jnp.where(padded(looks_meant), shares, 0.15 * shares / jnp.maximum(shares.sum(), 1))
    one = jnp.asarray(np.arange(count) == count - 1, dtype)
    anchors = [
        _Hints(
            starts,
            np.array([[0.5], [0.5], [1.0]], dtype),
            0.3 / jnp.maximum((starts > 0).astype(dtype).sum(), 1),
        ),
        _Hints(room[None], wide[None], shares[None]),
        _Hints(one[None], 0.01, 0.01),
    ]
    targets = [_log2(hints.sizes) for hints in (ratios, *anchors)]

    def refit(logs: Array, is_first: Array) -> tuple[Array, None]:
        """Least squares, with the weights that make it the 1-norm near the last fit."""

        def weights(hints: _Hints, gap: Array) -> Array:
            robust = jnp.where(gap > 0, hints.if_small, hints.if_large) / (abs(gap) + 1)
            return jnp.where(hints.sizes > 0, jnp.where(is_first, hints.if_large, robust), 0)

        links = weights(ratios, targets[0] - (logs[:, None] - logs[None, :variables]))
        held, pulls = links.sum(1) + padded(links.sum(0)), links * targets[0]
        pull = pulls.sum(1) - padded(pulls.sum(0))
        for hints, target in zip(anchors, targets[1:], strict=True):
            ties = weights(hints, target - logs[None])
            held, pull = held + ties.sum(0), pull + (ties * target).sum(0)
        return _balanced(links, held + 1e-6, pull), None

    logs = lax.scan(refit, jnp.zeros(count, dtype), np.arange(_REFITS + 1) == 0)[0]
    linked = ratios.sizes > 0
    hinted = linked.any(1) | (starts > 0).any(0) | (room > 0)
    return logs[:variables], hinted[:variables] | linked.any(0)


def _balanced(links: Array, held: Array, pull: Array) -> Array:
    """Solves the graph's Laplacian, whose diagonal is `held`. All but the variables are linked to
    variables alone, and eliminating them first keeps the work linear in the constraints."""
    variables = links.shape[1]
    among, across = jnp.split(links, [variables])
    shares = across / held[variables:, None]
    own = np.eye(variables, dtype=held.dtype) * held[None, :variables] - among - among.T
    pulled = pull[:variables] + pull[variables:] @ shares
    first = blocks.solve_dominant(own - across.T @ shares, pulled[:, None])[:, 0]
    return jnp.append(first, pull[variables:] / held[variables:] + shares @ first)


def _steps(instance: Instance) -> float:
    """A state changes by a unit in between one step and the whole horizon."""
    return max(instance.tree.height, 1) ** 0.5


def _moved(box: Box, values: Array, offset: Any) -> Array:
    """The nearest point in the box, and from there by `offset` whichever way there is room."""
    values = jnp.clip(values, *box)
    return jnp.clip(values + jnp.where(values + offset < box.upper, offset, -offset), *box)


def _size(values: Array, used: Array) -> Array:
    return jnp.where(used, finite(abs(values)), 0)


def _log2(sizes: Array) -> Array:
    return jnp.log(jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)) / float(np.log(2))


def _power_of_two(logs: Array) -> Array:
    most = int(jnp.finfo(logs.dtype).maxexp) // 4
    table = jnp.asarray(np.exp2(np.arange(-most, most + 1)), logs.dtype)
    return table[jnp.clip(jnp.rint(finite(logs)), -most, most).astype(np.int32) + most]
