"""The packaged config groups, listed without loading Hydra, and the nearest valid name."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import resources

from rakempc.platform.errors import Refusal

GROUPS = ("experiment", "env", "policy", "tree", "solver", "cluster")


@cache
def options_of(group: str) -> list[str]:
    files = (resources.files("rakempc.conf") / group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def require_name(key: str, name: object, valid: Sequence[str]) -> str:
    if name not in valid:
        raise Refusal(
            f"{key}: unknown name {name!r}; did you mean {nearest(str(name), valid)}? "
            f"(choices: {', '.join(valid)})"
        )
    return str(name)


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid word that is most like `word`; a dotted key also matches by its last part."""
    word = unicodedata.normalize("NFKC", word).casefold()
    ending = word.rpartition(".")[2]

    def likeness(candidate: str) -> float:
        whole = difflib.SequenceMatcher(None, word, candidate).ratio()
        tail = difflib.SequenceMatcher(None, ending, candidate.rpartition(".")[2]).ratio()
        return max(whole, 0.8 * tail + 0.15 * whole)

    return max(valid, key=likeness)
