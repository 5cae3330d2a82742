"""Importance sampling of stories, as a run asks for it."""

from typing import Any

from rakempc.driving.rare_events.proposals import (
    has_proposal,
    story_in,
    tilts_of,
    unlearned,
    with_proposals,
)
from rakempc.envs.stories.proposal import Proposal
from rakempc.experiments.config.points import Point
from rakempc.experiments.domain import Manifest, Sampling
from rakempc.experiments.running.actors import Actors
from rakempc.experiments.running.backlog import Job
from rakempc.platform.store import Store


class ImportanceSampling(Sampling):
    def planned(self, manifest: Manifest, points: list[Point]) -> Manifest:
        return with_proposals(manifest, points)

    def damage(self, manifest: Manifest) -> list[str]:
        return [
            f"the proposal of {name}"
            for name, entry in manifest["points"].items()
            if "proposal" in entry and not has_proposal(manifest, entry)
        ]

    def without_strays(self, manifest: Manifest) -> Manifest:
        used = {entry.get("proposal") for entry in manifest["points"].values()}
        kept = {name: own for name, own in manifest.get("proposals", {}).items() if name in used}
        return manifest | {"proposals": kept} if "proposals" in manifest else manifest

    def outlook(self, manifest: Manifest, points: list[Point]) -> str | None:
        if not (names := unlearned(manifest, [point.name for point in points])):
            return None
        pilots = sum(sum(manifest["proposals"][name]["pilots"].values()) for name in names)
        return f"before those, a pilot of {pilots} episodes for {len(names)} proposal(s)"

    def prepare(self, store: Store, manifest: Manifest, jobs: list[Job], actors: Actors) -> bool:
        if names := unlearned(manifest, [job.labels["point"] for job in jobs]):
            from rakempc.driving.rare_events.pilot import learn_proposals  # which loads scipy.stats

            learn_proposals(
                store, manifest, names, jobs[0].config, actors.work_off, actors.progress
            )
        for job in jobs:
            job.tilts = tilts_of(manifest, job.labels["point"])
        return bool(names)


def weight_of(job: Job, seed: int) -> Any:
    if job.tilts is None:
        return 1.0
    proposal = Proposal(story_in(job.config), job.tilts)
    return proposal.weights(proposal.draws_of([seed]))
