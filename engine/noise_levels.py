"""The level of noise on each variable of a system, from a setting that may name only some."""

from stallwart._base.errors import InputError, unknown
from stallwart._base.noise import NoiseByVariable
from stallwart.engine.delays.channels import field_of
from stallwart.engine.delays.formulas import refuse_jumps
from stallwart.engine.systems.system import System


def diffusions(level: float | NoiseByVariable, system: System) -> tuple[float, ...]:
    """One for each variable, or none if all are 0."""
    values = tuple(_by_variable(level, system))
    return values if any(values) else ()


def check_diffusion(level: float | NoiseByVariable, system: System) -> None:
    if not system.has_own_time:
        raise InputError(f"it acts in continuous time, and {system.name} is a {system.noun}; use noise")
    if diffusions(level, system):
        field = field_of(system)
        refuse_jumps(field.graph, field.rates, "a flow with diffusion")


def _by_variable(level: float | NoiseByVariable, system: System) -> list[float]:
    if not isinstance(level, NoiseByVariable):
        return [0.0 if name in system.past_variables else float(level) for name in system.variables]
    for name in (name for name in level.by_variable if name not in system.variables):
        raise InputError(f"{system.name}: {unknown('variable', name, system.variables)}")
    for name in (name for name in system.past_variables if level.by_variable.get(name)):
        source = system.past_variables[name][0]
        raise InputError(f"{name} is the past of {source}, and has no noise of its own; leave it out")
    return [level.by_variable.get(name, 0.0) for name in system.variables]


def standard_deviations(level: float | NoiseByVariable, system: System) -> tuple[float, ...]:
    """One for each variable, or none if all are 0. The pivot of a section has 0, since it follows from the others."""
    if not level:
        return ()
    values = _by_variable(level, system)
    if (pivot := system.pivot) is not None and values[pivot]:
        values[pivot] = 0.0
        if not any(values):
            others = " or ".join(system.variables[i] for i in system.free_variables)
            raise InputError(
                f"noise moves a state within the section of {system.name}, where {system.variables[pivot]} follows "
                f"from the other variables; give it for {others}"
            )
    return tuple(values) if any(values) else ()
