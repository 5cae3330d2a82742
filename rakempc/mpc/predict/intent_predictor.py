"""Our predictor: a track for each intent of each road user, weighted by a Bayesian filter."""

from rakempc.envs.scene import USER_SLOTS, Scene
from rakempc.mpc.predict import belief
from rakempc.mpc.predict.interface import Futures, Outlook, Tracks
from rakempc.mpc.predict.tracks import predict
from rakempc.mpc.settings import INTENTS


class IntentPredictor:
    def start(self, slots: int = USER_SLOTS) -> belief.Belief:
        return belief.Belief.blank(slots)

    def predict(
        self, scene: Scene, memory: belief.Belief, outlook: Outlook
    ) -> tuple[Futures, belief.Belief]:
        dt, plan, model, road = outlook
        tracks, prior = predict(scene, road, plan, dt, model)
        believed = belief.update(
            memory, scene.users, tracks, prior, (scene.vehicle.dt, dt[0]), model
        )
        by_slot = Tracks(*(field.reshape(-1, INTENTS, len(dt)) for field in tracks))
        return Futures(by_slot, belief.forecast(believed, prior, model).T), believed
