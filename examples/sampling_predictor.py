"""A predictor in NumPy, which samples joint futures: everyone changes speed, and some swerve.

rakempc run policy.predictor=sampling_predictor.Sampler policy.predictor.samples=24
"""

from dataclasses import dataclass

import numpy as np

from rakempc.envs import Kind, Scene
from rakempc.mpc import Futures, Outlook


@dataclass
class Sampler:
    samples: int = 16
    acceleration: float = 0.7  # its standard deviation
    swerving: float = 0.15  # the chance that someone heads for the ego's lane

    def start(self, scene: Scene) -> np.ndarray:
        """Each episode draws from its own first Scene, so its batch changes nothing. The draws
        are kept, or the plan would jump from step to step."""
        shape = (2, scene.users.id.shape[1], self.samples, 1)
        draws = [np.random.default_rng(ego.view(np.uint64)).random(shape) for ego in scene.ego]
        return np.stack(draws, axis=1)

    def predict_batch(
        self, scene: Scene, draws: np.ndarray, outlook: Outlook
    ) -> tuple[Futures, np.ndarray]:
        # The axes are (episodes, slots, samples, steps).
        x, y, heading, speed = np.moveaxis(scene.users.state, -1, 0)[..., None, None]
        kind, ego = scene.users.kind[..., None, None], scene.ego[:, None, None, None]
        t, dt = outlook.times[:, None, None], outlook.dt[:, None, None]
        change = self.acceleration * 3**0.5 * (2 * draws[0] - 1) * (kind == Kind.VEHICLE)
        speed = np.maximum(speed + change * t, 0)
        along = (speed * dt).cumsum(-1)
        left = np.array([-np.sin(ego[..., 2]), np.cos(ego[..., 2])])
        to_ego = left[0] * (ego[..., 0] - x) + left[1] * (ego[..., 1] - y)
        swerves = (draws[1] < self.swerving) & (kind != Kind.STATIC)
        aside = swerves * np.clip(to_ego, -1.5 * t, 1.5 * t)
        x = x + along * np.cos(heading) + aside * left[0]
        y = y + along * np.sin(heading) + aside * left[1]
        states = np.stack([x, y, heading + 0 * x, speed], axis=-1)
        return Futures.of(states, np.full((len(x), self.samples), 1 / self.samples)), draws
