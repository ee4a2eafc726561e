"""The Crazyflie's tasks on RotorPy's Hummingbird: 17 times the mass, with slower rotors that hardly lag."""

from crazyflie import Crazyflie
from rotorpy.vehicles import hummingbird_params
from workflow import main


class Hummingbird(Crazyflie):
    name, airframe = "hummingbird", hummingbird_params.quad_params
    limits, dither = (0, 1500), 16.0


if __name__ == "__main__":
    main(Hummingbird)
