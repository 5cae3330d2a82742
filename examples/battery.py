"""Not driving: when should a battery charge, if the evening price may or may not spike?"""

import numpy as np

from rakempc.solvers import Constraint, Problem, Solver, Tree, configure

configure()

# Four hours in common, then four calm hours or four dear ones.
tree = Tree([-1, 0, 1, 2, 3, 4, 5, 6, 7, 3, 9, 10, 11, 12])
price = np.r_[[1.0] * 4, [0.8] * 5, [4.0] * 5]
probability = np.r_[[1.0] * 4, [0.7] * 5, [0.3] * 5]

problem = Problem(
    tree,
    control_size=1,  # power bought, or sold if negative
    dynamics=lambda charge, power, p: charge + power - 0.05 * power**2,
    control_cost=lambda charge, power, p: p["price"] * power[0] + 0.1 * power[0] ** 2,
    state_bounds=(0.0, 10.0),
    control_bounds=(-2.0, 2.0),
    node_constraints=[Constraint(lambda charge, p: p["reserve"] - charge, penalty=10.0)],
)
solution = Solver(problem).solve(
    [1.0], {"price": price, "reserve": 1.0 * tree.is_leaf}, probability
)
print(solution.message)
print("bought before the news:", solution.u[:4, 0].round(2))
print(f"expected profit: {-solution.objective:.2f}")
