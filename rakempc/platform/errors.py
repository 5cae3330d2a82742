"""Failures that end a command with a message rather than a traceback."""

from rakempc.platform.paths import without_secrets


class _Message(Exception):
    def __str__(self) -> str:
        return without_secrets(super().__str__())


class Refusal(_Message):
    """The input, the folder or the cluster cannot do what was asked. Exit code 2."""


class StorageError(_Message):
    """Results could not be written. What was written before is intact."""
