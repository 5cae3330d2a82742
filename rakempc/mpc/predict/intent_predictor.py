"""Our predictor: a track for each intent of each road user, weighted by a Bayesian filter."""

from rakempc.envs.scene import USER_SLOTS, Scene
from rakempc.mpc.predict import belief
from rakempc.mpc.predict.hazards import hazards, response
from rakempc.mpc.predict.intents import possible_intents
from rakempc.mpc.predict.interface import Futures, Hidden, Onsets, Outlook, Tracks
from rakempc.mpc.predict.occlusion import behind_parked
from rakempc.mpc.predict.tracks import predict
from rakempc.mpc.settings import INTENTS


class IntentPredictor:
    def __init_subclass__(cls) -> None:
        """Our onsets would replace the probabilities of one who predicts otherwise."""
        for name in ("onsets", "hidden"):
            if "predict" in vars(cls) and name not in vars(cls):
                setattr(cls, name, None)

    def start(self, slots: int = USER_SLOTS) -> belief.Belief:
        return belief.Belief.blank(slots)

    def predict(
        self, scene: Scene, memory: belief.Belief, outlook: Outlook
    ) -> tuple[Futures, belief.Belief]:
        dt, plan, model, road = outlook
        acceleration = belief.acceleration(memory, scene.users, scene.vehicle.dt)
        intents = possible_intents(scene, road, model, acceleration)
        tracks, prior, times = (
            predict(scene, intents, plan, dt),
            intents.prior,
            (scene.vehicle.dt, dt[0]),
        )
        believed = belief.update(memory, scene.users, tracks, prior, intents.drift, times, model)
        by_slot = Tracks(*(field.reshape(-1, INTENTS, len(dt)) for field in tracks))
        return Futures(by_slot, belief.forecast(believed, prior, model).T), believed

    def onsets(self, scene: Scene, memory: belief.Belief, outlook: Outlook) -> Onsets:
        return Onsets(
            memory.probability.T, hazards(scene, outlook, memory.prior.T), response(scene, outlook)
        )

    def hidden(self, scene: Scene, memory: belief.Belief, outlook: Outlook) -> Hidden:
        return behind_parked(scene, outlook)
