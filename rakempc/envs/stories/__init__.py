"""Our own simulator, and the stories that it plays from YAML files."""

from rakempc.envs.stories.catalogue import STORIES, draw, story_of
from rakempc.envs.stories.script import LANE, ScriptedUser, Setup, Story, StoryError

__all__ = ["LANE", "STORIES", "ScriptedUser", "Setup", "Story", "StoryError", "draw", "story_of"]
