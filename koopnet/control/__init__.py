"""Riccati and MPC solvers, the controllers built on them, and the closed loop."""

from koopnet.control.base import Controller
from koopnet.control.eigenfunction import EigenfunctionLQR, LocalLQR
from koopnet.control.layers.dare import solve_dare
from koopnet.control.layers.lqr import LQR, LQRSolution
from koopnet.control.layers.mpc import MPC, solve_mpc
from koopnet.control.linear_mpc import LinearMPC
from koopnet.control.loop import ClosedLoop, closed_loop
from koopnet.control.nonlinear_mpc import NonlinearMPC
from koopnet.control.objective import Objective
from koopnet.control.pose import DualQuaternionPD, PoseController
from koopnet.control.regulator import LQRController
from koopnet.control.schedule import Beyond, Event, Phase, Schedule, Within
from koopnet.solvers.problem import MPCSolution
from koopnet.solvers.status import Status

__all__ = [
    "LQR",
    "MPC",
    "Beyond",
    "ClosedLoop",
    "Controller",
    "DualQuaternionPD",
    "EigenfunctionLQR",
    "Event",
    "LQRController",
    "LQRSolution",
    "LinearMPC",
    "LocalLQR",
    "MPCSolution",
    "NonlinearMPC",
    "Objective",
    "Phase",
    "PoseController",
    "Schedule",
    "Status",
    "Within",
    "closed_loop",
    "solve_dare",
    "solve_mpc",
]
