"""The domain in which delayed feedback holds an orbit of a flow, in theory and in simulation."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from stallwart._base.errors import InputError
from stallwart._base.scenario import ORBIT_NEAR, SENSOR
from stallwart.analysis.cell import control_of, only, system_of
from stallwart.analysis.plots import style
from stallwart.analysis.plots.control import reliability_map
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.control.language.delay import DELAY, ORBIT_TIME, orbits_in
from stallwart.engine.control.laws import CONTINUOUS_LAWS
from stallwart.engine.control.methods.control import Control
from stallwart.engine.systems.system import System
from stallwart.engine.theory.delayed_feedback import delayed_radius
from stallwart.engine.theory.orbit import Orbit
from stallwart.engine.wiring import ACTUATOR

_GAIN, _DECAY = "setting_gain", "setting_decay"
# The theory is computed at so many places along each axis.
_PLACES = 61, 31


def delayed_domain(cells: xr.Dataset, ax: Axes | None = None, *, orbit: Orbit | None = None) -> Axes:
    """Plot the reliability of Pyragas's feedback over gain and decay, with the edge of its domain in theory.

    The edge is where `sw.stability.delayed_radius` is 1. Just inside it, runs converge so slowly that they time out.

    Args:
        cells: The dataset of a sweep of "pyragas" on a flow, with one value of each axis but the gain and the decay.
        ax: The axes to draw on; by default those of a new figure.
        orbit: The orbit for the theory; by default the one that the sweep aimed at. The delay is taken for its time.

    Returns:
        The axes that were drawn on.

    Example:
        >>> db, settings = sw.connect(":memory:"), {"gain": [0.1, 0.3], "decay": [0, 0.3]}
        >>> keys = {"map": "rossler", "period": 1, "orbit_near": [0, 6.09, 1.3], "max_iterations": 300, "runs": 4}
        >>> _ = sw.run(sw.Sweep("s", law="pyragas", actuator="y", settings=settings, **keys), db, progress=False)
        >>> sw.plots.delayed_domain(db.dataset("s")).collections[0].get_array().tolist()
        [[0.0, 1.0], [0.0, 1.0]]
    """
    if _DECAY not in cells.coords:
        cells = cells.assign_coords({_DECAY: 0.0})
    cells = style.in_order(only(cells, _GAIN, _DECAY), _GAIN, _DECAY)
    first = cells.isel({_GAIN: 0, _DECAY: 0})
    (flow, parameters), control = system_of(first), control_of(first)
    if control.method.law.digest != CONTINUOUS_LAWS["pyragas"].digest:
        raise InputError(
            'the theory is that of law = "pyragas" on a flow; for other laws, take reliability_map'
        )
    orbit = orbit or _aimed_at(flow, parameters, control)
    ax = reliability_map(cells, _GAIN, _DECAY, ax)
    (across, gains), (up, decays) = (
        _finer(*style.lay_out(ax, which, cells[axis]), cells[axis].to_numpy(), count)
        for which, axis, count in zip("xy", (_GAIN, _DECAY), _PLACES, strict=True)
    )
    wiring = (control.settings.get(each.axis) for each in (ACTUATOR, SENSOR))
    radii, dies_out = np.full((len(decays), len(gains)), 2.0), np.abs(decays) < 1
    radii[dies_out] = delayed_radius(orbit, gains, decays[dies_out, None], *wiring)
    if radii.min() < 1 < radii.max():
        ax.contour(across, up, radii, levels=[1.0], colors=style.RED, linewidths=1.8)
    edge = Line2D([], [], color=style.RED, label="edge of the domain in theory")
    style.legend_below(ax, [edge, *ax.get_legend_handles_labels()[0]], columns=2)
    return ax


def _aimed_at(flow: System, parameters: tuple[float, ...], control: Control) -> Orbit:
    from stallwart.engine.whole_search import find_orbits

    flow.require_finite_state("this theory")
    if ORBIT_NEAR.axis in control.settings:
        return Orbit(flow, parameters, control.named_orbit(flow, parameters))
    targets = control.targets_among(find_orbits(flow, parameters, control.period), flow, parameters)
    if not len(orbits := orbits_in(targets, control.period, flow.dimension)):
        raise InputError(f"{targets.why_none}; give one from sw.stability.orbit_near", "orbit")
    if (delay := control.settings[DELAY.axis]) != ORBIT_TIME and flow.solver:
        times = flow.solver.timed_images(parameters, orbits[:, 0], control.period)[1]
        orbits = orbits[np.argsort(np.abs(times - delay).round(6), kind="stable")]
    return Orbit(flow, parameters, orbits[0])


def _finer(places: Floats, edges: Floats, values: Floats, count: int) -> tuple[Floats, Floats]:
    """Places along an axis of the plot, and the values that they stand for."""
    if len(values) == 1:
        return edges, np.repeat(values, 2)
    steps, numbers = np.linspace(0, len(values) - 1, count), np.arange(len(values))
    return np.interp(steps, numbers, places), np.interp(steps, numbers, values)
