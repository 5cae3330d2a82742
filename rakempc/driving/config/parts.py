"""Settles which of a config's parts and story take effect, and in which form it keeps them."""

import json
from pathlib import Path
from typing import Any

from rakempc.conf.schema import Config, PartConfig, PolicyConfig, TrafficConfig
from rakempc.experiments.config.groups import nearest, require_name
from rakempc.experiments.config.keys import flattened
from rakempc.mpc.settings import BRANCHING_KINDS, KINDS
from rakempc.platform.errors import Refusal

ORACLE, LEARNED = "oracle", "learned"
_LEARNED_CLASS = "rakempc.mpc.predict.learned.LearnedPredictor"
OURS = {
    "predictor": ("intents", LEARNED, ORACLE),
    "branching": ("relevance",),
    "vehicle": ("kinematic",),
}
_FILES: dict[
    str, str
] = {}  # from which this process read each story, as a config has its text only


def kind_of(policy: PolicyConfig) -> str | None:
    """Which of our policies it is, if any."""
    return None if policy._target_ else policy.kind or policy.name


def parts_of(policy: PolicyConfig) -> dict[str, PartConfig]:
    """By their keys."""
    parts = {f"policy.{role}": getattr(policy, role) for role in OURS}
    return parts | {f"policy.terms.{name}": term for name, term in policy.terms.items()}


def settle_parts(config: Config) -> dict[str, str | None]:
    """Drops what this point has no use for, as another point of a sweep may. For each key that
    was set, returns why it is of no use here, or None."""
    policy, verdicts = config.policy, dict[str, str | None]()
    for key, part in parts_of(policy).items():
        _, role, *name = key.split(".")
        ours = OURS.get(role, ())
        if LEARNED in ours and part.name == LEARNED and part._target_ in (None, _LEARNED_CLASS):
            part._target_ = _LEARNED_CLASS
            if not part.options.get("path"):
                raise Refusal(f"{key}.path: is needed; give the file that `rakempc train` wrote")
        elif part._target_ and part.name in ("", *ours):
            part.name = part._target_.replace(":", ".").rpartition(".")[2]
        elif not part._target_ and (ours or part.name) and part.name not in ours:
            choices = f"{', '.join(ours)} or " * bool(ours)
            raise Refusal(f"{key}: unknown name {part.name!r}; give {choices}module.Class")
        fits = kind_of(policy) in (BRANCHING_KINDS if role == "branching" else KINDS)
        unfit = None if fits else f"policy={policy.name} has no such part"
        if part._target_ or part.name == ORACLE:
            verdicts[key] = unfit
        for option in part.options:
            none = f"{part.name} takes no options" if ours else f"{key}=module.Class is missing"
            verdicts[f"{key}.options.{option}"] = unfit if part._target_ else none
        if name and not (fits and part._target_):
            del policy.terms[name[0]]
        elif not fits:
            setattr(policy, role, PartConfig(ours[0]))
        elif not part._target_:
            part.options = {}
    if policy.predictor.name == ORACLE and not isinstance(config.env, TrafficConfig):
        raise Refusal(f"policy.predictor: the oracle knows only stories, not env={config.env.name}")
    return verdicts


def settle_story(env: Any, config_dir: Path | None) -> None:
    """A file's story goes into the config, and so into the manifest and to every node."""
    if not isinstance(env, TrafficConfig) or not (env.story or env.options):
        return
    from rakempc.envs.stories import STORIES, StoryError, catalogue  # which takes a while

    story = env.story or require_name("env.name", env.name, list(STORIES))
    if config_dir and story not in STORIES and not story.startswith("{"):
        places = (Path(story), config_dir / "env" / story, config_dir / story)
        story = next((str(place) for place in places if place.is_file()), story)
    try:
        document = catalogue.document_of(story)
    except StoryError as error:
        raise Refusal(f"env.story: {error}") from None
    if story not in STORIES:
        env.story = json.dumps(document)
        _FILES[env.story] = story
    try:
        catalogue.story_of(story_document(env))
    except StoryError as error:
        raise Refusal(f"{place_of(env, error.key)}: {error}") from None


def place_of(env: TrafficConfig, key: str) -> str:
    """Where the user wrote that key of the story: the file and its line, as far as known."""
    from rakempc.envs.stories.catalogue import line_of

    story = _FILES.get(env.story or "", env.story or env.name)
    source = "env.story" if story.startswith("{") else story
    is_option = any(
        f"{key}:".startswith((f"{k}:", f"{k}.", f"{k}[")) for k, _ in flattened(env.options)
    )
    line = None if is_option else line_of(key, story)
    return source + " with env.options" * bool(env.options) + f": line {line}" * bool(line)


def drivers_of(env: Any) -> tuple[str, ...]:
    """The names of a story's drivers in Python."""
    if not isinstance(env, TrafficConfig) or "driver" not in f"{env.story}{env.options}":
        return ()
    from rakempc.envs.stories.catalogue import document_of
    from rakempc.envs.stories.reader import drivers_in

    story = story_document(env)
    return drivers_in(document_of(story) if isinstance(story, str) else story)


def story_document(env: TrafficConfig) -> Any:
    """The story as the simulator takes it, with `env.options` written into it."""
    from rakempc.envs.stories.catalogue import document_of

    story = env.story or env.name
    return _overridden(document_of(story), env.options, "env.options") if env.options else story


def _overridden(document: Any, options: Any, path: str) -> Any:
    if not (isinstance(document, dict) and isinstance(options, dict)):
        return options
    # These hold names of the story's own, so its reader could not tell a misspelt one.
    if path.removeprefix("env.options.") in ("truths", "numbers", "users") and document:
        for name in options.keys() - document.keys():
            raise Refusal(f"{path}.{name}: unknown key; did you mean {nearest(name, document)}?")
    changed = {
        key: _overridden(document.get(key), options[key], f"{path}.{key}") for key in options
    }
    return document | changed
