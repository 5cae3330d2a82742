"""The packaged config groups, listed without loading Hydra."""

import difflib
import unicodedata
from collections.abc import Iterable
from functools import cache
from importlib import resources

GROUPS = ("experiment", "env", "policy", "tree", "solver", "cluster")


@cache
def options_of(group: str) -> list[str]:
    files = (resources.files("rakempc.conf") / group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid word that is most like `word`; a dotted key also matches by its last part."""
    word = unicodedata.normalize("NFKC", word).casefold()

    def likeness(candidate: str) -> float:
        whole = difflib.SequenceMatcher(None, word, candidate).ratio()
        tail = difflib.SequenceMatcher(
            None, word.rpartition(".")[2], candidate.rpartition(".")[2]
        ).ratio()
        return max(whole, 0.8 * tail + 0.15 * whole)

    return max(valid, key=likeness)
