"""The QP solvers in C, which stand in for `RecedingSolver.solve` in a recorded step.

A problem whose matrices vary, or whose horizon is long, is solved stage by stage (templates/stagewise.c). One
with constant matrices is condensed here, and solved by templates/box.c if only its inputs are limited, and
otherwise by templates/condensed.c. The first and the last find the active limits with templates/active_set.c.
"""

from koopnet.codegen.qp.lowering import record_solve

__all__ = ["record_solve"]
