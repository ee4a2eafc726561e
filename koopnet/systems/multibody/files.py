"""Finding a robot's file, reading it by its suffix, and warning of what is not modelled."""

from pathlib import Path

from koopnet._files import PathLike
from koopnet._yaml import read_yaml
from koopnet.errors import ConfigError, DataError, warn
from koopnet.systems.multibody.description import Robot, checked_robot, quoted
from koopnet.systems.multibody.urdf import read_urdf


def read_robot(source: PathLike, urdf: bool | None = None) -> Robot:
    """The robot in a file, or a shipped one by name. By default, any suffix but YAML's means URDF."""
    shipped = {path.stem: path for path in (Path(__file__).parent / "robots").glob("*.yaml")}
    path, left_out = Path(source), dict[str, list[str]]()
    try:
        if not path.is_file():
            if urdf or str(source) not in shipped:
                raise DataError(
                    f'"{source}" is not a file. Name one, or a shipped robot: {", ".join(shipped)}.'
                )
            path = shipped[str(source)]
        if path.suffix.lower() not in (".yaml", ".yml") if urdf is None else urdf:
            values, left_out = read_urdf(path)
        else:
            values = read_yaml(path)
    except ConfigError as failure:
        raise DataError(str(failure)) from None
    except OSError as failure:
        raise DataError(f"Cannot read {path}: {failure.strerror}. Check the path.") from None
    robot = checked_robot(values, str(path))
    if left_out:
        features = "; ".join(f"{what} ({quoted(names, 4)})" for what, names in list(left_out.items())[:12])
        warn(f"Not modelled, though {path} has them: {features}.")
    positive = {name: link for name, link in robot.links.items() if not link.has_negative_moment()}
    if unreal := [name for name, link in positive.items() if link.breaks_triangle_inequality()]:
        warn(
            f"In {path}, the inertias of {quoted(unreal)} break the triangle inequality, as no real body's "
            "does. They are used as given."
        )
    return robot
