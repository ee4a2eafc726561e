"""Code that is written once, and runs on NumPy arrays, on tensors, or as C.

`scalar` traces torch functions of one point, such as a model's step. A `Kernel` applies one to arrays.
`when` and `iterate` are the branches and loops of array code.
"""

from koopnet.codegen.flow import iterate, leaves, map_leaves, when
from koopnet.codegen.kernel import Kernel
from koopnet.codegen.scalar import Untraceable

__all__ = ["Kernel", "Untraceable", "iterate", "leaves", "map_leaves", "when"]
