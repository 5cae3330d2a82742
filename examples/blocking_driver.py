"""A road user's driver, written in Python: it closes the gap when the ego edges towards its lane.

From this folder: rakempc run env=blocked_merge.yaml episodes=8
"""

import numpy as np

from rakempc.envs.traffic import Move, View


class Blocker:
    def __init__(self, rng: np.random.Generator, chance: float = 0.5) -> None:
        self.blocks = rng.random() < chance

    def drive(self, view: View) -> Move:
        me, ego = view.me, view.ego
        is_threatened = 0 < ego.x - me.x < 15 and 2.2 < abs(ego.y - me.y) < 3.2
        ahead = view.others[(view.others.x > me.x) & (abs(view.others.y - me.y) < 2)]
        has_room = (ahead.x - me.x > 6 + 0.5 * me.speed).all()
        if self.blocks and is_threatened and has_room:
            return Move(acceleration=2.0, y=view.suggested.y)
        return view.suggested
