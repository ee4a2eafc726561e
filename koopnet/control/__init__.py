"""Riccati and MPC solvers, the controllers built on them, and the closed loop."""

from koopnet.control.base import Controller
from koopnet.control.condensed import MPCSolution
from koopnet.control.loop import ClosedLoop, closed_loop
from koopnet.control.mpc import MPC, solve_mpc
from koopnet.control.status import Status

__all__ = ["MPC", "ClosedLoop", "Controller", "MPCSolution", "Status", "closed_loop", "solve_mpc"]
