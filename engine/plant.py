"""The two systems of a run: the plant, which is controlled, and the model, which is what the law knows of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from stallwart._base.scenario import (
    DIFFUSION,
    MEASUREMENT_NOISE,
    MODEL_ERROR,
    NOISE,
    names_in,
)
from stallwart.engine.compiler.native.routines import Routine, compiled
from stallwart.engine.delays.diffusion import diffusing_routine
from stallwart.engine.noise_levels import diffusions, standard_deviations
from stallwart.engine.systems.solver import Solver
from stallwart.engine.systems.system import System
from stallwart.engine.wiring import ACTUATOR


class Plant(NamedTuple):
    """The true system, with its noise and the parameters that control moves."""

    system: System
    parameters: tuple[float, ...]
    # These are the standard deviations, by variable, of the noise after each step and of the sensors' errors.
    # Each is empty if all are 0.
    noise: tuple[float, ...]
    measurement_noise: tuple[float, ...]
    # The places of the parameters that control moves.
    moved: tuple[int, ...]
    # By variable, these are the intensities of white noise in continuous time, or none if all are 0.
    diffusion: tuple[float, ...] = ()

    @classmethod
    def of(cls, system: System, parameters: tuple[float, ...], settings: Mapping[str, Any]) -> Self:
        """The plant of a cell that has these settings, by axis."""
        noise = standard_deviations(settings.get(NOISE.axis, 0.0), system)
        errors = standard_deviations(settings.get(MEASUREMENT_NOISE.axis, 0.0), system)
        if errors and (past := system.past_variables):
            # An earlier reading has the error that it had when it was taken.
            by_name = dict(zip(system.variables, errors, strict=True))
            errors = tuple(by_name.get(past.get(name, (name,))[0], 0.0) for name in system.variables)
        names = names_in(settings.get(ACTUATOR.axis, ""))
        moved = tuple(system.parameter_names.index(name) for name in names if name in system.parameters)
        return cls(
            system, parameters, noise, errors, moved, diffusions(settings.get(DIFFUSION.axis, 0.0), system)
        )

    @property
    def solver(self) -> Solver | None:
        """The system's solver, made to take `arguments` in place of the parameters."""
        solver = self.system.solver
        for count, place in enumerate(self.moved, len(self.parameters)):
            solver = solver and solver.steered(place, count)
        return solver

    @property
    def arguments(self) -> tuple[float, ...]:
        """The parameters, and then the usual value of each that is moved, since a Poincaré section must stay put."""
        return (*self.parameters, *(self.parameters[place] for place in self.moved))

    @property
    def timed_routine(self) -> Routine | None:
        """The routine that takes a flow's steps, with `arguments`."""
        if (solver := self.solver) and self.diffusion:
            return compiled(diffusing_routine, solver.program)
        return solver.routine_for("timed") if solver else None


class Model(NamedTuple):
    """The system with which a law predicts, and whose orbits it knows."""

    system: System
    parameters: tuple[float, ...]

    @classmethod
    def of(cls, system: System, parameters: tuple[float, ...], settings: Mapping[str, Any]) -> Self:
        """The model of a cell that has these settings, by axis. It is the system, with the model's errors added."""
        errors = [settings.get(MODEL_ERROR.axis_for(name), 0.0) for name in system.parameter_names]
        if any(errors):
            parameters = tuple(value + error for value, error in zip(parameters, errors, strict=True))
        return cls(system, parameters)
