"""Riccati and MPC solvers, the controllers built on them, and the closed loop."""

from koopnet.control.base import Controller
from koopnet.control.laws.eigenfunction import EigenfunctionLQR, LocalLQR
from koopnet.control.laws.linear_mpc import LinearMPC
from koopnet.control.laws.lqr import LQRController
from koopnet.control.laws.nonlinear_mpc import NonlinearMPC
from koopnet.control.laws.pose import DualQuaternionPD, PoseController
from koopnet.control.laws.schedule import Beyond, Event, Phase, Schedule, Within
from koopnet.control.layers.dare import solve_dare
from koopnet.control.layers.lqr import LQR, LQRSolution
from koopnet.control.layers.mpc import MPC, solve_mpc
from koopnet.control.loop import ClosedLoop, closed_loop
from koopnet.control.objectives.constraints import KeepOut, LinearConstraint
from koopnet.control.objectives.objective import Objective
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
    "KeepOut",
    "LQRController",
    "LQRSolution",
    "LinearConstraint",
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
