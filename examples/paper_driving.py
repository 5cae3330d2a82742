"""The paper's driving example: solve it at any refinement, and draw the policy and the tree.

python examples/paper_driving.py [--steps 16] [--output paper_driving.png]
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

from rakempc.bench import driving_case
from rakempc.solvers import Solver, Tree, configure, plan_contraction


def leaf_heights(tree: Tree) -> np.ndarray:
    """Leaves in order, and every other node in the middle of its children."""
    height = np.cumsum(tree.is_leaf).astype(float)
    for node in reversed(tree.top_down):
        if tree.children[node]:
            height[node] = height[tree.children[node]].mean()
    return height


def draw(case: driving_case.Case, tree: Tree, states: np.ndarray) -> Figure:
    figure = Figure((10, 6), layout="constrained")
    policy, shape = figure.subplots(2)
    layout = np.c_[tree.depth * case.dt, leaf_heights(tree)]
    for number, leaf in enumerate(np.flatnonzero(tree.is_leaf)):
        path = [leaf]
        while path[-1] != tree.root:
            path.append(tree.parents[path[-1]])
        style = {"color": f"C{number}", "linewidth": 6 * np.sqrt(case.probability[leaf])}
        for axes, points in ((policy, states[:, :2]), (shape, layout)):
            axes.plot(*points[path].T, marker="o", markevery=[0], markersize=4, **style)
    forks = [node for node, children in enumerate(tree.children) if len(children) > 1]
    shape.plot(*layout[forks].T, "o", color="white", markeredgecolor="black")
    for bounds in driving_case.STATE_BOUNDS:
        policy.axhline(bounds[1], color="grey", linestyle="--", linewidth=1)
    policy.set(
        title="The policy: paths part only after an observation", xlabel="s, m", ylabel="l, m"
    )
    levels = plan_contraction(tree).statistics.levels
    shape.set(title=f"{tree}, {levels} dependency levels", xlabel="time, s", yticks=[])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=16)
    parser.add_argument("--controls", choices=["edge", "node"], default="edge")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--output", default="paper_driving.png")
    options = parser.parse_args()
    if options.steps < 1:
        parser.error("--steps must be at least 1")

    configure()
    case = driving_case.build(options.steps)
    problem = driving_case.problem(case, options.controls)
    solution = Solver(problem, options.method).solve(driving_case.X0, case.params, case.probability)
    print(
        f"{solution.message} "
        f"Objective {solution.objective:.8f} in {solution.iterations} iterations."
    )
    draw(case, problem.tree, np.asarray(solution.x)).savefig(options.output, dpi=120)


if __name__ == "__main__":
    main()
