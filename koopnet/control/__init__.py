"""Riccati and MPC solvers, the controllers built on them, and the closed loop."""

from koopnet.control.base import Controller
from koopnet.control.loop import ClosedLoop, closed_loop

__all__ = ["ClosedLoop", "Controller", "closed_loop"]
