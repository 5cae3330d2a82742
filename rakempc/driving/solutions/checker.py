"""Judges solution files with CommonRoad's own checker.

It runs in the checker's own venv, and so imports nothing of ours. Its argument is the folder of
solutions, and its input the scenario files' paths, with NUL between them.
"""

import os
import sys
import warnings
from collections import Counter
from pathlib import Path


def faults(scenario_file: Path, solution_file: Path) -> list[str]:
    from commonroad.common.file_reader import CommonRoadFileReader
    from commonroad.common.solution import CommonRoadSolutionReader
    from commonroad_dc.feasibility import solution_checker as official

    if not solution_file.exists():
        return ["no solution"]
    try:
        scenario, problems = CommonRoadFileReader(str(scenario_file)).open()
        solution = CommonRoadSolutionReader.open(str(solution_file))
    except Exception as error:
        return [f"unreadable ({type(error).__name__})"]
    tests = {
        "a planning problem unsolved": lambda: official.solved_all_problems(problems, solution),
        "wrong start": lambda: official.starts_at_correct_state(solution, problems),
        "goal missed": lambda: official.goal_reached(scenario, problems, solution),
        "collision": lambda: not official.obstacle_collision(scenario, problems, solution),
        "egos collide": lambda: not official.ego_collision(scenario, problems, solution),
        "off the road": lambda: not official.boundary_collision(scenario, problems, solution),
        "not drivable": lambda: all(
            verdict[0]
            for verdict in official.solution_feasible(solution, scenario.dt, problems).values()
        ),
    }
    found = []
    for fault, passes in tests.items():
        try:
            found += [] if passes() else [fault]
        except official.SolutionCheckerException:
            found.append(fault)
        except Exception as error:  # as on a map that it cannot triangulate
            found.append(f"the checker failed ({type(error).__name__})")
    return found


def main(solutions: Path, scenarios: list[Path]) -> None:
    warnings.simplefilter("ignore")
    valid, counts = 0, Counter[str]()
    for scenario in scenarios:
        found = faults(scenario, solutions / scenario.name)
        valid += not found
        counts.update(found)
        print(f"{scenario.stem}: {', '.join(found) or 'valid'}", flush=True)
    reasons = "".join(f"; {fault}: {count}" for fault, count in counts.most_common())
    print(f"{valid} of {len(scenarios)} valid{reasons}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), [Path(os.fsdecode(n)) for n in sys.stdin.buffer.read().split(b"\0")])
    os._exit(0)  # its bindings print pages about leaks at a normal exit
