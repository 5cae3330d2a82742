"""Finds a story by its name or its file, tries it, and draws episodes from it."""

import json
import os
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from rakempc.documents import DocumentError, key_lines, read_document
from rakempc.envs.stories.flows import populated
from rakempc.envs.stories.reader import read_story
from rakempc.envs.stories.script import Setup, Story, StoryError

_FOLDER = Path(__file__).parent
_TRIALS, _TRIALS_WITH_TRAFFIC = 200, 40


def document_of(story: str | os.PathLike[str]) -> dict[str, Any]:
    """What a packaged story's name, a file's path or a story's own JSON text stands for."""
    try:
        if (text := os.fspath(story)).startswith("{") and not os.path.exists(text):
            return json.loads(text)
        if text in STORIES:
            return read_document(_FOLDER / f"{text}.yaml")
        if text.lower().endswith((".yaml", ".yml")):
            return read_document(Path(os.path.expanduser(text)), example="road: {speed_limit: 13}")
    except (DocumentError, json.JSONDecodeError) as error:
        raise StoryError(str(error)) from None
    raise StoryError(
        f"unknown story {text!r}: choose from {', '.join(STORIES)}, or give a .yaml file"
    )


def story_of(story: Story | Mapping[str, Any] | str | os.PathLike[str]) -> Story:
    if isinstance(story, Story):
        return story
    if isinstance(story, str) and story in STORIES:
        return STORIES[story]
    document = story if isinstance(story, Mapping) else document_of(story)
    try:
        return _checked(json.dumps(document))
    except StoryError as error:
        if line := line_of(error.key, story):
            raise StoryError(f"{story}: line {line}: {error}", error.key) from None
        raise


def line_of(key: str, story: Any) -> int | None:
    """If the story is a file. A key that the file lacks has the line of its section."""
    text = os.fspath(story) if isinstance(story, str | os.PathLike) else ""
    if not text.lower().endswith((".yaml", ".yml")):
        return None
    lines = key_lines(Path(os.path.expanduser(text)))
    found = [own for own in lines if f"{key}:".startswith((f"{own}:", f"{own}.", f"{own}["))]
    return lines[max(found, key=len)] if found else None


def draw(story: Story | str, rng: np.random.Generator, overrides: Mapping[str, Any]) -> Setup:
    """The truth first, and then always the same count of numbers. So overriding the truth changes
    the future and leaves the start as it was."""
    tell, odds = story_of(story)
    truth = {
        name: list(options)[bisect_left([*accumulate(options.values())][:-1], rng.random())]
        for name, options in odds.items()
    }
    for name, value in overrides.items():
        if value not in odds.get(name, ()):
            choices = {name: list(options) for name, options in odds.items()}
            raise ValueError(f"the story has no truth {name}={value!r}; it has {choices}")
    # The same numbers as `rng.uniform` gives, in a fifth of the time.
    return tell(lambda low, high: low + (high - low) * rng.random(), truth | dict(overrides))


class _Packaged(Mapping[str, Story]):
    names = tuple(sorted(path.stem for path in _FOLDER.glob("*.yaml")))

    @lru_cache  # noqa: B019  there is only one
    def __getitem__(self, name: str) -> Story:
        if name not in self.names:
            raise KeyError(name)
        return read_story(read_document(_FOLDER / f"{name}.yaml"))

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    __hash__ = object.__hash__


STORIES: Mapping[str, Story] = _Packaged()


@lru_cache(maxsize=256)
def _checked(text: str) -> Story:
    """A formula leaves its range first at the ends of its own ranges, so those are tried."""
    story, rng = read_story(json.loads(text)), np.random.default_rng(0)
    for trial in range(_TRIALS):
        odds_of_high = (0, 1, 0.5, 0.5)[trial % 4]
        truth = {name: list(o)[rng.integers(len(o))] for name, o in story.odds.items()}
        u = partial(_an_end, rng, odds_of_high)
        setup = story.tell(u, truth)
        if setup.flows and trial < _TRIALS_WITH_TRAFFIC:
            populated(setup, lambda names, u=u: [u] * len(names))  # type: ignore[misc]
    return story


def _an_end(rng: np.random.Generator, odds_of_high: float, low: float, high: float) -> float:
    return high if rng.random() < odds_of_high else low
