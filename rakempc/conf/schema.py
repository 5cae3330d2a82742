"""The structured configs: every key, its type and its default."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from rakempc.domains import DRIVING, GYM
from rakempc.mpc.settings import AUTO, Model, TreeShape, Weights


@dataclass
class EnvConfig:
    name: str = "custom"
    _target_: str | None = None  # a callable that returns a gymnasium env, or a registered id
    options: dict[str, Any] = field(default_factory=dict)  # its arguments, or changes to ours


@dataclass
class TrafficConfig(EnvConfig):
    duration: float = 8.0
    noise: float = 1.0
    story: str | None = None  # by default the `name`. A file's path gives way to what it holds
    delay: float = 0.0  # seconds until an action takes effect


@dataclass
class HighwayConfig(EnvConfig):
    scenario: str = "highway-fast-v0"
    duration: float = 30.0
    destination: str | None = None
    speed_limit: float | None = None
    policy_frequency: int = 5
    delay: float = 0.0


@dataclass
class CommonRoadConfig(EnvConfig):
    path: str | None = None
    delay: float = 0.0
    traffic: str = "replay"  # or reactive


@dataclass
class ArgoverseConfig(EnvConfig):
    path: str | None = None
    delay: float = 0.0
    traffic: str = "replay"
    speed_limit: float | None = None  # the files have none. By default, from the recorded driver


RECORDED = CommonRoadConfig, ArgoverseConfig


@dataclass
class SumoConfig(EnvConfig):
    network: str | None = None  # a .net.xml file. By default our town
    demand: list[str] = field(default_factory=list)  # route files. By default random trips
    additional: list[str] = field(default_factory=list)  # such as vehicle types or light programs
    flow: float | None = None  # of the random trips, in vehicles an hour
    origin: str | None = None  # edges of the ego's trip. By default they are drawn
    destination: str | None = None
    begin: float = 0.0  # of the simulation, in its seconds
    warm_up: float = 60.0  # seconds from then until the ego sets out
    duration: float = 120.0
    delay: float = 0.0


@dataclass
class PartConfig:
    name: str = ""
    _target_: str | None = None  # a user's class
    options: dict[str, Any] = field(default_factory=dict)  # its arguments


@dataclass
class OwnPolicyConfig:
    name: str = "custom"
    _target_: str | None = None
    options: dict[str, Any] = field(default_factory=dict)  # arguments of `_target_` or of `idm`


@dataclass
class PolicyConfig(OwnPolicyConfig):
    name: str = "tree"
    alpha: float = 0.3
    weights: Weights = field(default_factory=Weights)
    model: Model = field(default_factory=Model)
    kind: str | None = None  # by default the `name`
    predictor: PartConfig = field(default_factory=lambda: PartConfig("intents"))
    branching: PartConfig = field(default_factory=lambda: PartConfig("relevance"))
    vehicle: PartConfig = field(default_factory=lambda: PartConfig("kinematic"))
    terms: dict[str, PartConfig] = field(default_factory=dict)
    seen_users: int = 8  # the road users in its Scene


# For a policy with a `_target_`, these are options like any others.
ADDED_TO_POLICY = ("kind", "predictor", "branching", "vehicle", "terms")


@dataclass
class TreeConfig(TreeShape):
    shape: str = AUTO
    name: str = "default"


@dataclass
class SolverConfig:
    name: str = "realtime"
    method: str = "auto"
    tolerance: float = 1e-4
    max_iterations: int = 80
    refinement: int = 0
    deadline_ms: float | None = None  # by default, the environment's step
    backend: str = "auto"


@dataclass
class OwnSolverConfig:
    """What is null or `auto` stays as a user's policy has it."""

    name: str = "own"
    method: str = "auto"
    tolerance: float | None = None
    max_iterations: int | None = None
    refinement: int | None = None
    deadline_ms: float | None = None
    backend: str = "auto"


PLAIN, IMPORTANCE = "plain", "importance"
FAILURE_PRICE = 2000.0


@dataclass
class SamplingConfig:
    name: str = PLAIN
    pilot: int | None = None  # its episodes. By default they go by the run's
    plain_share: float = 0.2
    shared: bool = True  # one proposal for all points with the same env


@dataclass
class ClusterConfig:
    name: str = "default"
    address: str | None = None
    device: str = "auto"
    actors: int | None = None  # by default, as many as fit
    gpu_fraction: float = 1.0
    batch: int | None = None  # by default, what suits the actor's device
    wait: bool = False
    timeout: float = 120.0
    retries: int = 2
    cache_dir: str | None = None
    rounds: int = 0  # timed ones, for each point of a benchmark
    round_seconds: float = 2.0


@dataclass
class MetricConfig:
    _target_: str | None = None  # a function of one episode's steps
    kind: str | None = None  # rate or mean. By default, by whether it returns a bool
    better: str | None = None  # higher or lower
    unit: str = ""
    if_error: float | None = None  # what an episode that failed to run counts as


@dataclass
class CommonConfig:
    """The keys of every domain."""

    IDENTITY: ClassVar[tuple[str, ...]]  # those that decide an episode

    env: Any = None  # one of ENV_SCHEMAS
    policy: Any = None
    solver: Any = None
    cluster: ClusterConfig = field(default_factory=ClusterConfig)
    episodes: int = 100
    seed: int = 0
    output: str | None = None
    label: str | None = None
    report: bool = False
    retry_errors: bool = False
    allow_changes: bool = False  # go on although a file that a point depends on has changed
    record: str = "failures"  # the episodes whose plans are kept
    metrics: dict[str, MetricConfig] = field(default_factory=dict)
    domain: str | None = None  # by default, by what the env observes
    # Only so that Hydra itself can compose an `experiment`; we expand its sweep beforehand.
    sweep: dict[str, Any] = field(default_factory=dict)


@dataclass
class Config(CommonConfig):
    """For driving."""

    IDENTITY = ("env", "policy", "tree", "solver", "sampling", "failure_price")

    policy: PolicyConfig = field(default_factory=PolicyConfig)
    solver: SolverConfig = field(default_factory=SolverConfig)
    tree: TreeConfig = field(default_factory=TreeConfig)
    sampling: SamplingConfig = field(default_factory=SamplingConfig)
    failure_price: float = FAILURE_PRICE  # what `loss` adds for a collision or leaving the road


@dataclass
class GymConfig(CommonConfig):
    IDENTITY = ("domain", "env", "policy", "solver", "max_steps")

    policy: OwnPolicyConfig = field(default_factory=OwnPolicyConfig)
    solver: OwnSolverConfig = field(default_factory=OwnSolverConfig)
    domain: str | None = GYM
    max_steps: int = 100_000  # after which an episode is truncated


SCHEMAS: dict[str, type[CommonConfig]] = {DRIVING: Config, GYM: GymConfig}
ENV_SCHEMAS: dict[str, type[EnvConfig]] = {
    "env": EnvConfig,
    "traffic": TrafficConfig,
    "highway": HighwayConfig,
    "commonroad": CommonRoadConfig,
    "argoverse": ArgoverseConfig,
    "sumo": SumoConfig,
}
GROUP_SCHEMAS = {
    "policy": PolicyConfig,
    "tree": TreeConfig,
    "solver": SolverConfig,
    "cluster": ClusterConfig,
    "sampling": SamplingConfig,
}


def env_schema(keys: Iterable[str], first: type[EnvConfig] = EnvConfig) -> type[EnvConfig]:
    """The first that has all the keys."""
    schemas = (s for s in (first, *ENV_SCHEMAS.values()) if set(keys) <= set(vars(s())))
    return next(schemas, first)
