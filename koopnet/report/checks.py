"""The text and the figure of `koopnet check`."""

import numpy as np
from matplotlib.figure import Figure

from koopnet.control.tuning.assessment import DELAYS, HIGHER_GAINS, LOWER_GAINS, Assessment
from koopnet.control.tuning.trials import window
from koopnet.report.figures import grid, plain
from koopnet.report.tables import with_unit

_MOST_PANELS = 6


def summary(assessment: Assessment) -> str:
    """A line for each figure."""
    flights, margins = assessment.flights, assessment.margins
    task, arrived, kept = flights.task, flights.arrived, ~flights.lost
    dt = task.evidence.model.dt
    rows = [
        ("arrived", f"{int(arrived.sum())} of {len(arrived)} starts ({float(arrived.double().mean()):.0%})")
    ]
    if arrived.any():
        times = flights.settling[arrived] * dt
        rows.append(("settling time", f"median {times.median():.3g} s, worst {times.max():.3g} s"))
    if kept.any():
        for group, errors, tolerance in zip(task.judged, flights.steady[kept].T, task.tolerance, strict=True):
            text = f"median {errors.median():.2g}, worst {errors.max():.2g} (tolerance {tolerance:.2g})"
            rows.append((f"steady error, {with_unit(group.name, group.unit)}", text))
        saturated = flights.saturated[kept].any(-1).double()
        late = saturated[:, -window(task) :].mean()
        rows.append(("saturation", f"{saturated.mean():.0%} of all steps, {late:.0%} of the steady ones"))
        rows.append(("input noise", f"up to {flights.activity[kept].max():.0%} of the usable range, RMS"))
    rows.append(("excursion", f"{flights.excursion.max():.2g} times as far as the log went"))
    if task.hard_limits is not None:
        rows.append(("hard constraints", f"crossed by up to {flights.violation.max():.0%} of the allowance"))
    if margins is not None:
        beyond = " or beyond" * (margins.lowest == LOWER_GAINS[-1] or margins.highest == HIGHER_GAINS[-1])
        decibels = 20 * np.log10([margins.lowest, margins.highest])
        span = f"{margins.lowest:g} to {margins.highest:g} ({decibels[0]:+.0f} to {decibels[1]:+.0f} dB)"
        rows.append(("gain margin", f"input gains from {span}{beyond}"))
        steps = f"{margins.delay} step{'s' * (margins.delay != 1)} ({margins.delay * dt:.3g} s)"
        rows.append(("delay margin", steps + " or beyond" * (margins.delay == DELAYS[-1])))
    if assessment.following is not None:
        for group, errors in zip(task.followed, assessment.following.T, strict=True):
            text = f"median {errors.median():.2g}, worst {errors.max():.2g}"
            rows.append((f"tracking error, {with_unit(group.name, group.unit)}", text))
    if flights.failures:
        rows.append(("failed solves", f"{flights.failures:,} of {flights.errors.shape[:2].numel():,}"))
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"  {name:{width}}  {text}" for name, text in rows)


def figure(assessment: Assessment) -> Figure:
    """Each flight's errors against time, above the inputs of the slowest flight."""
    flights = assessment.flights
    task, arrived = flights.task, flights.arrived.tolist()
    signature, count = task.evidence.model.signature, min(len(task.judged), _MOST_PANELS)
    title = f"{sum(arrived)} of {len(arrived)} flights on plausible plants arrive"
    drawn, axes = grid(count + 1, 1, title, (8.0, 2.2), sharex=True)
    times = signature.dt * np.arange(flights.errors.shape[1])
    for index, (panel, group) in enumerate(zip(axes[:-1, 0], task.judged, strict=False)):
        for errors, good in zip(flights.errors[..., index].numpy(), arrived, strict=True):
            panel.semilogy(
                times, errors.clip(1e-4 * float(task.tolerance[index])), "C0" if good else "C3", lw=0.6
            )
        panel.axhline(float(task.tolerance[index]), color="black", lw=0.8, ls="--", label="tolerance")
        panel.set(ylabel=plain(with_unit(f"{group.name} error", group.unit)))
    axes[0, 0].legend(loc="upper right")
    slowest = int(flights.settling.argmax())
    flown = flights.errors[slowest, :, 0].isfinite().numpy()
    for name, values in zip(signature.inputs, flights.u[slowest].T.numpy(), strict=False):
        axes[-1, 0].plot(times[flown], values[flown], lw=0.7, label=plain(name))
    axes[-1, 0].set(xlabel="time (s)", ylabel="inputs, slowest flight")
    axes[-1, 0].legend(loc="upper right", ncols=4)
    return drawn
