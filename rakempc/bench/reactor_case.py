"""Klatt and Engell's stirred tank with nine scenarios, for our solver and for do-mpc.

The state is two concentrations and two temperatures, and the control a flow and a heat flux. Ours
also has the last control in the state, since do-mpc charges for its change by itself.
"""

import itertools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from rakempc.mpc import RecedingHorizon
from rakempc.solvers import Constraint, Problem, fan

START = np.array([0.8, 0.5, 134.14, 130, 0, 0])
FACTORS = [1, 1.05, 0.95], [1, 1.1, 0.9]  # on an activation energy, and on a rate
CONTROL_SCALE = np.array([100.0, 2000.0])
_HORIZON, _HOURS = 20, 0.005
_STATES = np.array([[0.1, 0.1, 50, 50], [2, 2, np.inf, 140]])
_CONTROLS = np.array([[5, -8500], [100, 0.0]])
_CHANGE = np.array([0.1, 1e-3])  # the cost of a scaled control's squared change
_TARGET, _HOTTEST, _PENALTY = 0.6, 140.0, 100.0


def stepped(xp: Any, x: Any, u: Any, factors: Any) -> list[Any]:
    """The four states, one Runge-Kutta step later. `xp` has an `exp`."""

    def slopes(feed: Any, product: Any, tank: Any, jacket: Any) -> list[Any]:
        rate = 1.287e12 * xp.exp(-9758.3 / (tank + 273.15))
        made, spoilt = factors[1] * rate * feed, rate * product
        wasted = 9.043e9 * xp.exp(-8560 * factors[0] / (tank + 273.15)) * feed**2
        cooling = 4032 * 0.215 * (tank - jacket)
        heat = 11 * spoilt + 41.85 * wasted - 4.2 * made - cooling / 10.01
        return [
            u[0] * (5.1 - feed) - made - wasted,
            made - spoilt - u[0] * product,
            u[0] * (130 - tank) + heat / (0.9342 * 3.01),
            (u[1] + cooling) / 10,
        ]

    end = [x[k] for k in range(4)]
    slope = [0.0] * 4
    for reach, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
        slope = slopes(*(x[k] + _HOURS * reach * slope[k] for k in range(4)))
        end = [end[k] + _HOURS * weight * slope[k] for k in range(4)]
    return end


def ours() -> RecedingHorizon:
    tree, probability, factors = fan(np.array([*itertools.product(*FACTORS)]), _HORIZON)
    problem = Problem(
        tree,
        control_size=2,
        dynamics=lambda x, u, p: jnp.array([*stepped(jnp, x, u, p), *u]),
        node_cost=lambda x, p: (x[1] - _TARGET) ** 2,
        control_cost=lambda x, u, p: (_CHANGE * ((u - x[4:]) / CONTROL_SCALE) ** 2).sum(),
        state_bounds=tuple(np.c_[_STATES, [[-np.inf] * 2, [np.inf] * 2]]),
        control_bounds=tuple(_CONTROLS),
        node_constraints=[Constraint(lambda x, p: x[2] - _HOTTEST, penalty=_PENALTY)],
    )
    return RecedingHorizon(problem, lambda x: (x, factors, probability))


class DoMpc:
    """With do-mpc's defaults: IPOPT to 1e-8, from its last solution. Its weights are uniform and
    its terminal cost is right only for a tree that branches early, as this one's are and does."""

    def __init__(self, **ipopt: Any) -> None:
        with warnings.catch_warnings(action="ignore"):  # of its missing extras, and casadi's future
            self.mpc = _controller(ipopt)
            self.reset()

    def reset(self) -> None:
        self.mpc.reset_history()
        self.mpc.x0, self.mpc.u0 = START[:4], START[4:]
        self.mpc.set_initial_guess()

    def act(self, x: np.ndarray) -> np.ndarray:
        self.mpc.u0 = x[4:]
        return self.mpc.make_step(x[:4, None])[:, 0]


def _controller(ipopt: dict[str, Any]) -> Any:
    import casadi
    import do_mpc

    model = do_mpc.model.Model("discrete", "SX")
    x, u = model.set_variable("_x", "x", 4), model.set_variable("_u", "u", 2)
    factors = [model.set_variable("_p", name) for name in ("energy", "rate")]
    model.set_rhs("x", casadi.vertcat(*stepped(casadi, x, u, factors)))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=_HORIZON, n_robust=1, t_step=_HOURS, store_lagr_multiplier=False)
    mpc.settings.nlpsol_opts |= {f"ipopt.{key}": value for key, value in ipopt.items()}
    mpc.settings.supress_ipopt_output()
    mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = np.array([1, 1, 100, 100]), CONTROL_SCALE
    miss = (model.x["x", 1] - _TARGET) ** 2
    mpc.set_objective(mterm=miss, lterm=miss)
    mpc.set_rterm(u=_CHANGE)
    # Its penalty is not weighted by the scenario, and leaves out the leaves. A bound on those
    # gives the same answer while ours holds, since a large penalty is exact.
    share = _PENALTY / np.prod([len(values) for values in FACTORS])
    mpc.set_nl_cons("hot", model.x["x", 2], _HOTTEST, True, share)
    at_leaves = np.minimum(_STATES, [np.inf, np.inf, _HOTTEST, np.inf])
    for k, side in enumerate(("lower", "upper")):
        mpc.bounds[side, "_x", "x"], mpc.bounds[side, "_u", "u"] = _STATES[k], _CONTROLS[k]
        mpc.terminal_bounds[side, "x"] = at_leaves[k]
    mpc.set_uncertainty_values(energy=FACTORS[0], rate=FACTORS[1])
    mpc.setup()
    return mpc
