"""The columns of a driving run's datasets."""

import pyarrow as pa

from rakempc.experiments.data.schemas import list_of, schema_of

EPISODES = schema_of(
    ("str", "point env policy"),
    ("int", "seed steps"),
    ("bool", "collided at_fault off_road goal_reached low_ttc comfortable"),
    ("float", "progress mean_speed min_gap min_ttc cost max_braking max_acceleration"),
    ("float", "max_lateral_acceleration max_jerk max_yaw_rate"),
    ("int", "solver_failures fallbacks deadline_misses nodes compiles cache_hits"),
    ("str", "error scenario truth method host device actor part"),
    ("float", "started_at finished_at wall_s solver_s simulator_s compile_s peak_memory_mb"),
    ("str", "backend version"),
    ("bool", "starts_in_collision starts_off_road nuplan_comfortable nuplan_low_ttc"),
    ("float", "nuplan_min_ttc"),
    ("bool", "oracle"),
    ("float", "weight"),
    ("int", "violations"),
    ("bool", "goal_missed"),
    ("float", "final_x final_y final_heading final_speed"),
    ("str", "recording"),
    ("float", "return"),
    ("bool", "nuplan_at_fault"),
    ("float", "loss"),
    ("float", "displacement_error nearest_error log_likelihood brier overconfidence"),
    ("float", "progress_share"),
)
STEPS = schema_of(
    ("str", "point env policy"),
    ("int", "seed step"),
    ("float", "t x y speed heading acceleration steering solve_ms"),
    ("int", "batch iterations"),
    ("bool", "converged fallback"),
    ("str", "solver_status fallback_to"),
    ("float", "reward"),
)
_INTENT = ("int", "user"), ("str", "intent"), ("float", "probability")
RECORDINGS = pa.schema(
    [
        *schema_of(
            ("str", "point"), ("int", "seed step"), ("float", "t x y heading speed length width")
        ),
        list_of(
            "users",
            ("int", "id"),
            ("str", "kind"),
            ("float", "x y heading speed length width"),
            ("bool", "seen"),
        ),
        list_of("lights", ("float", "left_x left_y right_x right_y"), ("str", "signal")),
        list_of("beliefs", *_INTENT),
        list_of("futures", *_INTENT, ("floats", "x y")),
        list_of("tree", ("small", "parent"), ("float", "probability t x y heading speed")),
        list_of("map", ("str", "kind"), ("floats", "x y")),
        list_of("branches", ("small", "node"), ("int", "user"), ("str", "intent")),
        list_of(
            "constraints", ("small", "node"), ("str", "cause"), ("int", "user"), ("str", "intent")
        ),
        *schema_of(("float", "room")),
    ]
)
NOBODY, ROAD_USER = -1, "road user"  # the `user` that is hidden or none, and a `cause`
STATE = ("x", "y", "heading", "speed")
# What makes an episode a failure, from the worst down.
FAILURES = {
    "at_fault": "at-fault collision",
    "collided": "collision, not at fault",
    "off_road": "left the road",
    "violations": "ran a light or a stop sign",
    "goal_missed": "missed the goal",
}
