"""What is minimized of the costs of a tree's scenarios."""

from dataclasses import dataclass

RISKS = ("expectation", "worst_case", "cvar", "nested_cvar")


@dataclass(frozen=True)
class Risk:
    """`cvar` is the mean of the costliest share `alpha` of whole paths. `nested_cvar` takes that
    mean over the children of every fork, from the leaves up."""

    kind: str = "expectation"
    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in RISKS:
            raise ValueError(f"unknown risk {self.kind!r}: choose from {', '.join(RISKS)}")
        if not self.kind.endswith("cvar"):
            if self.alpha is not None:
                raise ValueError(f"the risk {self.kind!r} takes no alpha")
        elif self.alpha is None or not 0 < self.alpha <= 1:
            raise ValueError(f"the risk {self.kind!r} needs an alpha in (0, 1], got {self.alpha}")

    @property
    def is_neutral(self) -> bool:
        return self.kind == "expectation" or self.alpha == 1
