"""Failures that end a command with a message rather than a traceback."""


class Refusal(Exception):
    """The input, the folder or the cluster cannot do what was asked. Exit code 2."""


class StorageError(Exception):
    """Results could not be written. What was written before is intact."""
