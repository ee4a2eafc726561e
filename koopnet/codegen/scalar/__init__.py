"""A torch function of one vector as straight-line scalar code.

torch costs microseconds a call, whatever the size. So a dictionary is written once, in torch, and traced;
the trace then runs on Python floats or NumPy columns, is differentiated, or is written out as C.
"""

from koopnet.codegen.scalar.program import Program
from koopnet.codegen.scalar.tracing import Untraceable, trace

__all__ = ["Program", "Untraceable", "trace"]
