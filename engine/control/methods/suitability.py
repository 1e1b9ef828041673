"""Whether a law can work with some sensors, actuators and a model. A refusal names a law that would do."""

from stallwart._base import limits
from stallwart._base.errors import InputError
from stallwart.engine.control.language.run import Traced
from stallwart.engine.control.methods.control import Schedule
from stallwart.engine.control.methods.counts import counts_ahead
from stallwart.engine.wiring import Wiring

_LQR = 'take law = "lqr"'


def check_suits(schedule: Schedule, wiring: Wiring) -> None:
    law = schedule.method.law
    if law.estimates_state:
        _check_size(schedule, wiring)
    elif law.moves_parameter:
        if len(wiring.actuators) > 1 or not wiring.parameters:
            raise InputError(
                f'"{law.name}" moves one parameter, and nothing else; name one, or {_LQR}, which moves any '
                "variables and parameters",
                "actuator",
            )
        if wiring.unknown:
            raise _needs_whole_state(law.name, wiring)
        if not (wiring.has_same_variables or law.choose_targets):
            raise _needs_whole_state(law.name, wiring)
    elif wiring.parameters:
        raise InputError(
            f'"{law.name}" perturbs variables, and cannot move a parameter; name variables, or add "ogy" or "lqr" '
            "to law in its place",
            "actuator",
        )
    elif schedule.method.needs_g2 and not wiring.moves_state:
        raise InputError(
            f'"{schedule.method.rule.name}" judges a gain as if all variables were moved; take "simple", or {_LQR}',
            "actuator",
        )
    elif not wiring.sees_state:
        _check_readings_suffice(schedule, wiring)


def only_adds_to_image(law: Traced) -> bool:
    """Whether its step is f(x) plus a perturbation that owes nothing to the model, as in delayed feedback."""
    graph = law.graph
    op, operands, _ = graph.nodes[law.result.node]
    images = [each for each in operands[: 1 if op == "sub" else 2] if graph.nodes[each].op == "f"]
    if op not in ("add", "sub") or len(images) != 1 or graph.nodes[images[0]].operands[0] != law.run.x.node:
        return False
    others = [*(each for each in operands if each != images[0]), *law.outputs[1:]]
    return not graph.depending_on(others, "f")


def _check_readings_suffice(schedule: Schedule, wiring: Wiring) -> None:
    method = schedule.method
    name, law = method.law.name, method.law.traced(schedule.period)
    if not schedule.is_measured:
        is_own_step = counts_ahead(law, schedule.known)[law.run.x.node] == {schedule.advance}
        if method.adapts or not (only_adds_to_image(law) and is_own_step):
            raise _needs_whole_state(name, wiring)
    picked = {node.value for _, node in law.nodes("entry")}
    needed = picked if any(law.nodes("stack", "permuted")) else picked | {*wiring.variables}
    if any(law.nodes("permuted")) or not needed <= {*wiring.read}:
        raise InputError(
            f'"{name}" needs a variable that is not read, since it perturbs each by its own readings; '
            f"add it to sensor, take it out of actuator, or {_LQR}",
            "sensor",
        )


def _needs_whole_state(name: str, wiring: Wiring) -> InputError:
    if wiring.unknown:
        return InputError(
            f'"{name}" needs the whole state, and no sensor reads {", ".join(wiring.unknown)}; '
            f"{_LQR}, which estimates the state from the readings",
            "sensor",
        )
    return InputError(
        f'"{name}" applies the model to the plant\'s state, and the model has other variables; '
        f"{_LQR}, which needs only the names of the sensors and actuators",
        "model",
    )


def _check_size(schedule: Schedule, wiring: Wiring) -> None:
    count = (
        wiring.readings + wiring.estimated + len(wiring.actuators) * (wiring.earlier_inputs + schedule.period)
    )
    if count > limits.FILTER_NUMBERS:
        raise InputError(
            f'"{schedule.method.law.name}" would have to remember {count:,} numbers, and the limit is '
            f"{limits.FILTER_NUMBERS}; take fewer actuators or sensors, or a shorter period",
            "law",
        )
