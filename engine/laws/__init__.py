"""The control laws. Each is a module with a kernel `run(lanes, queue)`, and an entry here."""

from collections.abc import Callable
from importlib import import_module
from typing import Literal, NamedTuple


class Rule(NamedTuple):
    """How mu is chosen: by which module, tuned by which axis, with which derivatives of the map."""

    module: str
    gain: Literal["mu", "nu0"]
    order: int = 0

    def kernel(self) -> Callable[..., None]:
        # Imported late, so that a study can be checked without numba.
        run: Callable[..., None] = import_module(f"{__name__}.{self.module}").run
        return run


ADAPTATIONS = {
    "none": Rule("fixed", "mu"),
    "simple": Rule("simple", "nu0"),
    "gradient": Rule("gradient", "nu0", order=2),
}
