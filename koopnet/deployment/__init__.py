"""Controllers as C99 that needs libm alone, allocates nothing, and takes a bounded time.

`export_c` writes that code for another machine, and `native` runs it on this one.
"""

from koopnet.deployment.compiled import NativeController, native
from koopnet.deployment.export import export_c
from koopnet.deployment.sizes import Footprint, footprint

__all__ = ["Footprint", "NativeController", "export_c", "footprint", "native"]
