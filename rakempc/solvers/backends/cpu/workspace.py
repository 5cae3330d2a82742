"""The working memory that one native call leaves for the next: see drivers/workspace.ll."""

import ctypes

spare = ctypes.c_void_p()  # from malloc, and starting with its own size


def release() -> int:
    """Free the spare block and return its bytes. No native call may be running."""
    block, spare.value = spare.value, None
    if block is None:
        return 0
    size = ctypes.c_int64.from_address(block).value
    ctypes.CDLL(None).free(ctypes.c_void_p(block))
    return size
