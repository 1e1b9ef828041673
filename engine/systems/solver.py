"""The interfaces of solvers, which follow a continuous-time system between one step and the next."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from numpy.typing import ArrayLike

from stallwart._base.dynamics import Dynamics
from stallwart.engine.compiler.formulas.graph import Program
from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.compiler.native.routines import Routine

# A solver's routines take a sixth argument after those of a step: a block of further rows. The purpose says what
# those rows hold.
#   timed     The time that the steps take is added to the first row.
#   arrival   The state may be off the section. The rows get the last three columns of `Arrivals`, even if it is lost.
#   interval  A step goes from the time in the first row to that in the second, and ignores the section.
Purpose = Literal["timed", "arrival", "interval"]


class Arrivals(NamedTuple):
    """Where states arrive after one step, and facts about their way there. Each array has a row for each state."""

    # A state that is lost arrives at NaN.
    states: Floats
    time: Floats
    # This counts the steps of the integrator.
    steps: Floats
    # This is the greatest distance from the Poincaré section, along its pivot.
    farthest: Floats


class Solver(ABC):
    """Follows a system in continuous time. In every method, the parameters may differ from row to row."""

    # The equations and what ends a step, from which a routine with another method can be made, as for diffusion.
    program: Program

    @property
    @abstractmethod
    def max_steps(self) -> int:
        """A state is lost if one step of the system takes more steps of the integrator than this."""

    @abstractmethod
    def routine_for(self, purpose: Purpose, order: int = 0) -> Routine:
        """The machine code for that purpose, with derivatives up to that order."""

    @abstractmethod
    def steered(self, actuator: int, parameters: int) -> "Solver":
        """The solver for steps in which control changes the parameter at index `actuator`.

        `parameters` is the number of parameters. The solver takes one more, which is the actuator's nominal value.
        """

    @abstractmethod
    def arrivals(self, parameters: ArrayLike, states: Floats) -> Arrivals:
        """Follow each state, which need not lie on the section, to the end of its step."""

    @abstractmethod
    def timed_images(self, parameters: ArrayLike, states: Floats, steps: int = 1) -> tuple[Floats, Floats]:
        """The states after so many steps, and the times that those took. Both are NaN where a state is lost."""

    @abstractmethod
    def advanced(self, parameters: ArrayLike, states: Floats, begin: ArrayLike, end: ArrayLike) -> Floats:
        """Follow the states from one time to a later one, whatever the section. Angles are not wrapped.

        A row may go on with the columns of a square matrix, which the derivative then multiplies.
        """

    @abstractmethod
    def curves(self, parameters: ArrayLike, starts: Floats, times: Floats) -> Floats:
        """The solution from each start at its row of increasing times, with the shape (starts, times, dimension)."""

    @abstractmethod
    def followed_frames(
        self, parameters: ArrayLike, scales: ArrayLike, frames: Floats, steps: int
    ) -> tuple[Floats, Floats]:
        """Benettin's method, with the vectors kept orthonormal between steps too. A frame is a state and its vectors.

        Returns the frames after so many steps, and for each the logarithmic growth of its vectors and then the time.
        """


class DelaySolver(ABC):
    """Follows a system whose state is a whole history. No routine can step that, so it makes its own measurements."""

    @abstractmethod
    def exponents_wanted(self, asked: int | None) -> int:
        """How many exponents a user gets who asks for that many, or who does not say."""

    @abstractmethod
    def overview(
        self, parameters: tuple[float, ...], steps: int, samples: int, seed: int, exponents: int
    ) -> tuple[Dynamics, int, Floats]:
        """The dynamics, the attractor's period or 0, and the samples, for a cell of a sweep."""

    @abstractmethod
    def dynamics(self, parameters: tuple[float, ...], exponents: int) -> Dynamics:
        """The result of a longer measurement."""

    @abstractmethod
    def starts(self, seed: int, first: int, stop: int) -> Floats:
        """The constant histories from which the transients of the runs with these numbers begin."""

    @abstractmethod
    def portrait(self, parameters: tuple[float, ...], return_time: float) -> tuple[Floats, Floats, float]:
        """Close states along the attractor, the states one delay before them, and that delay."""
