"""How an MPC solve ended."""

from enum import IntEnum

from koopnet._arrays import Array


class Status(IntEnum):
    """The values in the `status` of a solution or a controller. 0 means solved."""

    SOLVED = 0
    ITERATION_LIMIT = 1
    INFEASIBLE = 2
    FAILED = 3


_CAUSES = {
    Status.ITERATION_LIMIT: "the solver ran out of iterations. Raise max_iterations, or set fewer limits",
    Status.INFEASIBLE: "no input meets all the hard limits. Widen them, or set soft",
    Status.FAILED: "the prediction or the solver broke down numerically. Check the state's units, shorten "
    "the horizon, or raise the input weights",
}


def explain(status: Array) -> str:
    """Which problems of a flat batch were not solved, why, and what to change."""
    codes, sentences = status.tolist(), []
    for code, cause in _CAUSES.items():
        if found := [str(index) for index, value in enumerate(codes) if value == code]:
            listed = ", ".join(found[:5]) + ", ..." * (len(found) > 5)
            which = f" in {len(found)} of {len(codes)} problems ({listed})" * (len(codes) > 1)
            sentences.append(f"{code.name}{which}: {cause}.")
    return " ".join(sentences)
