"""Riccati and MPC solvers, the controllers built on them, and the closed loop."""

from koopnet.control.base import Controller
from koopnet.control.linear_mpc import LinearMPC
from koopnet.control.loop import ClosedLoop, closed_loop
from koopnet.control.mpc import MPC, solve_mpc
from koopnet.control.nonlinear_mpc import NonlinearMPC
from koopnet.control.problem import MPCSolution
from koopnet.control.status import Status

__all__ = [
    "MPC",
    "ClosedLoop",
    "Controller",
    "LinearMPC",
    "MPCSolution",
    "NonlinearMPC",
    "Status",
    "closed_loop",
    "solve_mpc",
]
