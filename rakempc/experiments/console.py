"""Where the commands print."""

from rich.console import Console


def plain_console(stderr: bool = False, widest: int | None = None) -> Console:
    """Users' text is never read as markup, and a log file or a notebook gets whole lines."""
    console = Console(
        stderr=stderr, markup=False, emoji=False, highlight=False, force_jupyter=False
    )
    if not console.is_terminal:
        console.width = 200
    console.width = min(console.width, widest or console.width)
    return console
