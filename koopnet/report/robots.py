"""A robot's motion as an animation, and figures of what that motion conserves."""

import io
from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_count, check_positive
from koopnet.errors import ArgumentError
from koopnet.geometry import dual_quaternion
from koopnet.report.figures import grid, plain
from koopnet.systems import Multibody

__all__ = ["animate"]

_CORNERS = list(product((-1.0, 1.0), repeat=3))
_EDGES = [(a, b) for a, b in combinations(_CORNERS, 2) if np.abs(np.subtract(a, b)).sum() == 2]


def animate(robot: Multibody, x: Array, dt: float, frames: int = 50) -> bytes:
    """A GIF of states (T + 1, n), `dt` apart, in at most `frames` pictures.

    The base is a cube that reaches to its nearest joint, and the other links are rods between their joints.
    """
    check_positive(dt, "dt")
    check_count(frames, "frames", least=2, most=1000)
    x = as_tensor(x, "x").detach().cpu().double()
    if x.ndim != 2 or not len(x):
        raise ArgumentError(f"x must be one trajectory, of shape (T + 1, n); got {tuple(x.shape)}.")
    box, rods, tips = _skeleton(robot, robot.link_poses(x))
    centre = robot.centre_of_mass(x).numpy()

    figure = Figure(figsize=(5.2, 5.0), dpi=80)
    canvas, panel = FigureCanvasAgg(figure), _stage(figure, np.concatenate([box, rods], 1))
    panel.plot(*_broken(rods[0]), color="lightgrey", lw=3, label="start")
    (base,) = panel.plot([], [], [], color="tab:blue", lw=1.5, label="base")
    (arm,) = panel.plot(
        [], [], [], "o-", color="tab:orange", lw=3, ms=4, mfc="black", mec="none", label="arm"
    )
    (trail,) = panel.plot([], [], [], ":", color="tab:orange", lw=1.2, label="tip")
    (mark,) = panel.plot([], [], [], "+", color="black", ms=9, label="centre of mass")
    figure.legend(loc="lower center", ncols=5, frameon=False, fontsize=8, columnspacing=1.0)
    moving = (base, arm, trail, mark, figure.text(0.5, 0.95, "", ha="center"))
    canvas.draw()
    background, pictures = canvas.copy_from_bbox(figure.bbox), []
    for k in np.unique(np.linspace(0, len(x) - 1, frames).round().astype(int)):
        base.set_data_3d(*_broken(box[k]))
        arm.set_data_3d(*_broken(rods[k]))
        trail.set_data_3d(*_broken(tips[: k + 1].swapaxes(0, 1)))
        mark.set_data_3d(*centre[k, :, None])
        moving[-1].set_text(f"t = {k * dt:.1f} s")
        canvas.restore_region(background)
        for artist in moving:
            figure.draw_artist(artist)
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    palette, gif = pictures[-1].quantize(64), io.BytesIO()
    first, *others = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    first.save(gif, "GIF", save_all=True, append_images=others, duration=100, loop=0)
    return gif.getvalue()


def _skeleton(robot: Multibody, poses: Tensor) -> tuple[np.ndarray, ...]:
    """The ends (T, K, 2, 3) of the base's edges and of the rods, and the tips (T, K, 3) of the last links."""
    parents, origins = robot.parents, dual_quaternion.position(poses)
    mounts = dual_quaternion.position(
        dual_quaternion.multiply(dual_quaternion.conjugate(poses[0, 0]), poses[0])
    )
    reaches = [mounts[link].abs().max().item() for link, parent in enumerate(parents) if link and not parent]
    edges = min((reach for reach in reaches if reach > 1e-6), default=0.2) * poses.new_tensor(_EDGES)
    box = dual_quaternion.transform_point(poses[:, :1, None], edges)
    last = [link for link in range(1, len(parents)) if link not in parents]
    tips = dual_quaternion.transform_point(poses[:, last], 2 * robot.centre.detach().to(poses)[last])
    starts = torch.cat([origins[:, parents[1:]], origins[:, last]], 1)
    rods = torch.stack([starts, torch.cat([origins[:, 1:], tips], 1)], -2)
    return box.numpy(), rods.numpy(), tips.numpy()


def _broken(lines: np.ndarray) -> np.ndarray:
    """Separate lines (K, points, 3) as the x, y and z of one line with gaps."""
    return np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 3).T


def _stage(figure: Figure, points: np.ndarray) -> Any:
    """Axes to one scale that hold every point."""
    panel: Any = figure.add_axes((0.0, 0.1, 0.94, 0.86), projection="3d")
    low, high = points.reshape(-1, 3).min(0), points.reshape(-1, 3).max(0)
    for axis, middle in zip("xyz", (low + high) / 2, strict=True):
        span = middle + 0.52 * (high - low).max() * np.array([-1, 1])
        panel.set(**{f"{axis}lim": span, f"{axis}label": f"{axis} (m)"})
    panel.locator_params(nbins=5)
    panel.set_box_aspect((1, 1, 1))
    panel.view_init(20, -65)
    return panel


def histories(title: str, times: Tensor, panels: Mapping[str, Mapping[str, Tensor]], log: bool) -> Figure:
    """A panel for each quantity, with its named curves against time."""
    figure, axes = grid(len(panels), 1, title, (7.0, 1.9), sharex=True)
    for panel, (quantity, curves) in zip(axes[:, 0], panels.items(), strict=True):
        for style, (name, values) in zip(("-", "--"), curves.items(), strict=False):
            panel.plot(
                times, values.where(values > 0, torch.nan) if log else values, style, label=plain(name)
            )
        panel.set(ylabel=quantity, yscale="log" if log else "linear")
        if len(curves) > 1:
            panel.legend(loc="lower right", frameon=False)
    axes[-1, 0].set_xlabel("time (s)")
    return figure
