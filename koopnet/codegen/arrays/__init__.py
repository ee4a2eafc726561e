"""NumPy code with fixed shapes, recorded and written out as C loops.

A `Recorder` hands out `Recording`s, which behave as NumPy arrays and note each operation as a statement.
`passes` then removes and fuses statements and lays out the memory, and `writer` prints them.
"""

from koopnet.codegen.arrays import functions as _functions  # noqa: F401  (it registers NumPy's functions)
from koopnet.codegen.arrays.recorder import ITERATIONS, Kept, Out, Recorder, Scratch
from koopnet.codegen.arrays.recording import Recording

__all__ = ["ITERATIONS", "Kept", "Out", "Recorder", "Recording", "Scratch"]
