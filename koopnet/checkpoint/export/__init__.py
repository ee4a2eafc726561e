"""Controllers as C99 that needs libm alone, allocates nothing, and takes a bounded time."""

from koopnet.checkpoint.export.writing import export_c

__all__ = ["export_c"]
