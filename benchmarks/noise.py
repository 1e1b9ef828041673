"""Noisy runs on one core, beside a scalar numba loop that draws from NumPy's generator."""

from collections.abc import Iterator

import numpy as np

from benchmarks import scalar
from benchmarks.kernels import FIXED_MU, LONG_PFC, Cells, bare_lanes, starts_of
from benchmarks.measure import Result, Stopwatch, median_of
from stallwart.engine.compiler.native.blocks import LANES, lane_rows
from stallwart.engine.compiler.native.code import Code
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.control.kernel.noise import GENERATOR_ROWS, STATE, noise_routine
from stallwart.engine.control.kernel.shape import Shape
from stallwart.engine.control.methods.control import CAPTURE_TURNS
from stallwart.engine.control.runs import simulate
from stallwart.engine.registry import BUILTIN_SYSTEMS
from tests.support.worlds import jobs_of

RUNS, ROUNDS = 500, 3
# Most of these runs hold an orbit at once, so they are short and each is judged in full.
HELD: Cells = [{"period": p, "mu": 0.4 / p} for p in range(1, 9)]


def measure() -> Iterator[Result]:
    for name, label, noise, cells in (
        ("henon", "Hénon", 1e-4, LONG_PFC),
        ("neuromodule", "neuromodule", 1e-3, FIXED_MU),
    ):
        for what, own, world in (
            ("noise", cells, {"noise": noise}),
            ("both kinds of noise", cells, {"noise": noise, "measurement_noise": noise}),
            ("noise, short runs that hold", HELD, {"noise": noise}),
        ):
            keys = [cell | world | {"max_iterations": 500} for cell in own]
            yield median_of([_beside_scalar(f"{label}, {what}", name, keys) for _ in range(ROUNDS)])
        yield median_of([_bare_beside_scalar(f"{label}, noise", name, noise) for _ in range(ROUNDS)])


def _beside_scalar(what: str, name: str, cells: Cells) -> Result:
    """The loop is told each run's length, so only our side pays for the judgement."""
    fast, slow, steps, random = Stopwatch(), Stopwatch(), 0, np.random.default_rng(0)
    for keys in cells:
        map, (job,) = jobs_of(runs=RUNS, map=name, **keys)
        control, deviations = job.control, (keys["noise"], keys.get("measurement_noise", 0.0))
        simulate(map, [job._replace(starts=job.starts[:1])])
        with fast:
            runs = simulate(map, [job])
        lengths = (
            runs.iterations + np.where(runs.found_period > 0, control.schedule.window, CAPTURE_TURNS) - 1
        )
        settings = lengths, (control.period, control.m, control.n), keys["mu"], deviations
        scalar.NOISY_KERNELS[name](random, job.starts[:1], *settings)
        with slow:
            scalar.NOISY_KERNELS[name](random, job.starts, *settings)
        steps += control.steps_per_iteration * int(lengths.sum())
    detail = f"{steps / fast.seconds / 1e6:.0f} beside {steps / slow.seconds / 1e6:.1f} million steps/s"
    return Result(f"{what} / scalar numba", slow.seconds / fast.seconds, 5, detail)


def _bare_beside_scalar(what: str, name: str, noise: float) -> Result:
    """The most that any run could gain: full lanes that only step the plant, draw its noise, and step the model."""
    map, period, iterations, random = BUILTIN_SYSTEMS[name], 4, 2000, np.random.default_rng(0)
    (states, parameters), generator = bare_lanes(name), lane_rows(len(GENERATOR_ROWS))
    images, levels, moduli = (lane_rows(map.dimension) for _ in range(3))
    levels[:], generator[STATE] = noise, random.random(LANES)
    routines = map.routine().address, compiled(noise_routine, Shape.of(map)).address
    loop, fast, slow = compiled(_bare_loop), Stopwatch(), Stopwatch()
    with fast:
        loop(*routines, states, images, parameters, levels, moduli, generator, period, iterations)
    settings = starts_of(name)[:LANES], np.full(LANES, iterations), (period, 1, 0), 0.1, (noise, 0.0)
    with slow:
        scalar.NOISY_KERNELS[name](random, *settings)
    detail = f"{fast.seconds / (LANES * period * iterations) * 1e9:.2f} ns a step"
    return Result(f"{what}, the steps and draws alone", slow.seconds / fast.seconds, None, detail)


def _bare_loop() -> Code:
    code = Code(10)
    step, add_noise, states, images, parameters, levels, moduli, generator, period, iterations = (
        code.arguments
    )
    for iteration in code.range(0, iterations):
        code.call(step, states, images, parameters, period, LANES)
        for k in code.range(0, period):
            code.call(step, states, states, parameters, 1, LANES)
            code.call(add_noise, states, states, levels, moduli, generator, iteration * period + k, LANES)
    return code
