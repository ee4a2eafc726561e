"""Print the table of docs/tuning.md: each task under the simple pilot, and tuned on each kind of model."""

import argparse
from pathlib import Path

from arm import Arm
from cart_pole import CartPole
from crazyflie import Crazyflie
from hummingbird import Hummingbird
from pendulum import Pendulum
from spacecraft import Spacecraft
from undithered import Undithered
from workflow import fit, fly, score, tune

PLANTS = {
    kind.name: kind for kind in (Spacecraft, Crazyflie, Undithered, CartPole, Pendulum, Hummingbird, Arm)
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("plants", nargs="*", default=list(PLANTS), help=f"any of {', '.join(PLANTS)}")
parser.add_argument("--out", type=Path, default=Path("runs"), help="holds a folder for each plant")
parser.add_argument("--starts", type=int, default=20, help="the number of flights for each task")
arguments = parser.parse_args()

lines = ["| Plant and task | Simple pilot | Koopman | LTI | Network |", "|---|---|---|---|---|"]
for kind in (PLANTS[name] for name in arguments.plants):
    fit(kind, arguments.out / kind.name)
    for task in kind.tasks:
        cells = [f"{kind.name}, {task.name}", score(kind, task, fly(kind, task, None, arguments.starts))]
        for model in ("koopman", "lti", "nn"):
            file = tune(kind, task, arguments.out / kind.name, model)
            cells.append(score(kind, task, fly(kind, task, file, arguments.starts)) if file else "refused")
        lines.append(f"| {' | '.join(cells)} |")
        print(lines[-1], flush=True)
print("", *lines, sep="\n")
