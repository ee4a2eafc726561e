"""Hover the Crazyflie from logs with no dither, whose inputs are nearly a function of the measured state."""

from crazyflie import Crazyflie
from workflow import main


class Undithered(Crazyflie):
    name, dither, flights, tasks = "undithered", 0.0, 3, Crazyflie.tasks[:1]


if __name__ == "__main__":
    main(Undithered)
