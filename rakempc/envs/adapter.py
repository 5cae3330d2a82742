"""Puts any gymnasium environment behind the Scene."""

from dataclasses import asdict, dataclass
from typing import Any, Protocol

import gymnasium

from rakempc.envs import scene
from rakempc.envs.motion.delay import Delay
from rakempc.envs.scene import USER_SLOTS, Array, Scene, Vehicle
from rakempc.envs.slots import Request, requesting
from rakempc.envs.view.render import render
from rakempc.envs.view.sights import Shape, user_rows


@dataclass(frozen=True)
class Outcome:
    """Where an episode stands after a step."""

    progress: float  # metres along the route since the start
    collided: bool = False
    off_road: bool = False
    goal_reached: bool = False
    in_junction: bool = False
    violations: int = 0  # of red lights and stop signs, so far


class Adapter(Protocol):
    """For pictures and records it may also have `shapes(env)`, `everyone(env)` and `has_goal`."""

    vehicle: Vehicle

    def start(self, env: Any) -> None:
        """Called after each reset, for example to plan the route."""

    def scene(self, env: Any, observation: Any) -> Scene: ...

    def action(self, env: Any, acceleration: float, steering: float) -> Any: ...

    def outcome(self, env: Any) -> Outcome: ...


class SceneEnv(gymnasium.Env[Any, Array]):
    """Observes Scenes and takes (acceleration, steering). The adapter gets the unwrapped env.

    The episode also ends on a collision, off the road, at the goal, or after `duration` seconds.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}  # noqa: RUF012

    def __init__(
        self,
        env: Any,
        adapter: Adapter,
        duration: float = 60.0,
        render_mode: str | None = None,
        delay: float = 0.0,
        seen_users: int = USER_SLOTS,
    ) -> None:
        self.vehicle = adapter.vehicle._replace(delay=delay)
        self.delay = Delay(self.vehicle)
        self.inner = env
        self.adapter = adapter
        self.render_mode = render_mode
        self.steps = self.most_steps = max(round(duration / adapter.vehicle.dt), 1)
        self.show(seen_users)
        self.action_space = scene.action_space(adapter.vehicle)

    def show(self, seen_users: int) -> None:
        """From now on, a Scene holds that many road users."""
        self.request = Request(scene.checked_slots(seen_users))
        self.observation_space = scene.observation_space(seen_users)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        observation, _ = self.inner.reset(seed=seed, options=options)
        self.step_count, self.delay = 0, Delay(self.vehicle)
        self.adapter.start(self.inner.unwrapped)
        return self._observe(observation)

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        command = self.adapter.action(self.inner.unwrapped, *self.delay.arriving(action).tolist())
        observation, reward, ended, cut, _ = self.inner.step(command)
        self.step_count += 1
        observation, info = self._observe(observation)
        ended = ended or info["collided"] or info["off_road"] or info["goal_reached"]
        return (
            observation,
            float(reward),
            bool(ended),
            bool(cut or self.step_count >= self.steps),
            info,
        )

    def render(self) -> Any:
        return render(self.scene, self.shapes(), self.everyone()) if self.render_mode else None

    @property
    def has_goal(self) -> bool:
        return getattr(self.adapter, "has_goal", False)

    def shapes(self) -> list[Shape] | None:
        return self._offered("shapes")

    def everyone(self) -> Array | None:
        if (rows := self._offered("everyone")) is None and self.request.offered is not None:
            return user_rows(self.request.offered)
        return rows

    def close(self) -> None:
        self.inner.close()

    def _offered(self, name: str) -> Any:
        method = getattr(self.adapter, name, None)
        return method and method(self.inner.unwrapped)

    def _observe(self, observation: Any) -> tuple[Any, dict[str, Any]]:
        with requesting(self.request.slots) as self.request:
            seen = self.adapter.scene(self.inner.unwrapped, observation)
        if self.request.slots not in (USER_SLOTS, len(seen.users.id)):
            raise ValueError(
                f"the adapter's Scene holds {len(seen.users.id)} road users, and not the "
                f"{self.request.slots} that were asked for. `fill_slots` would obey"
            )
        self.scene = seen._replace(vehicle=seen.vehicle._replace(delay=self.vehicle.delay))
        return self.scene.observation(), asdict(self.adapter.outcome(self.inner.unwrapped))
