"""The columns of a table as a reader sees them: headings in words, and digits that match the errors.

Tables and interactive figures both show these texts. The CSV files keep the names and digits of the database.
"""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from stallwart._base.axes import PARAMETER_PREFIX, SETTING_PREFIX
from stallwart._base.scenario import MODEL_ERROR_PREFIX
from stallwart.analysis.names import symbol, value_labels
from stallwart.analysis.pages.words import plain_number, with_error, with_interval
from stallwart.analysis.rows import is_axis
from stallwart.engine.control.methods.method import KEYED_SETTINGS
from stallwart.storage.datasets.selection import STOP_TOLERANCE

# How an interactive figure draws a quantity.
Scale = Literal["share", "positive", "signed", "count", "word"]

NU_MEANING = "ν is the share of a period's orbits that some gain can stabilize."
RHO_MEANING = (
    "ρ is the speed of convergence: the fraction by which the distance to an orbit shrinks in each evaluation of "
    "fₚ, at the best gain. It is 1 for instant convergence and near 0 for slow. Best, mean and worst are over the "
    "orbits that can be stabilized."
)
PFC_MEANING = "PFC is predictive feedback control, and SPFC is the same with stalling."
_RADIUS_MEANING = (
    "ϱ is the factor by which control shrinks the distance to the orbit in each evaluation of fₚ, so it must be "
    "below 1. The speed ρ is 1 − ϱ."
)
_TIME_MEANING = (
    "The time counts evaluations of fₚ, which is p steps of the system. It is the mean over the runs that "
    "converged, ± its standard error."
)
_COUNT_MEANING = "A count is saturated if the search went on long after its last find. That is no proof."


class Heading(NamedTuple):
    """How to show one column. `write` takes its value, and then those of the columns in `uses`."""

    text: str
    scale: Scale | None = None
    meanings: tuple[str, ...] = ()
    write: Callable[..., str] | None = None
    uses: tuple[str, ...] = ()
    # Such a mean says little about a cell in which many runs fail.
    is_over_converged_runs: bool = False


class ShownColumn(NamedTuple):
    name: str
    heading: Heading
    # A missing value has an empty text.
    texts: list[str]
    is_number: bool


def _time(mean: float, deviation: float, converged: float) -> str:
    return with_error(mean, deviation / converged**0.5 if converged > 0 else np.nan)


def _lifetime(lifetime: float, losses: float) -> str:
    return with_error(lifetime, lifetime / losses**0.5) if losses > 0 else f"> {plain_number(lifetime)}"


def _share_of_orbits(share: float, low: float, high: float) -> str:
    bounds = f" (proven {low:.3g}–{high:.3g})" if low < high else ""
    return f"{share:.3g}{bounds}"


def _certainty(saturated: float, proof: Any, is_global: float) -> str:
    if proof == "proven":
        return "proven globally" if is_global == 1 else "proven"
    return ("saturated" if saturated else "a lower bound") + (
        ", proof undecided" if proof == "undecided" else ""
    )


def _yes_or_no(value: float) -> str:
    return "yes" if value else "no"


def _mean(text: str) -> Heading:
    return Heading(text, "positive", write=plain_number, is_over_converged_runs=True)


def _headings_of_orbits() -> Iterator[tuple[str, Heading]]:
    for law, method in (("g", "PFC"), ("h", "SPFC")):
        bounds = (f"nu_{law}_low", f"nu_{law}_high")
        text = f"Share ν, {method}"
        yield f"nu_{law}", Heading(text, "share", (PFC_MEANING, NU_MEANING), _share_of_orbits, bounds)
        for which in ("best", "mean", "worst"):
            text = f"{which.capitalize()} speed ρ, {method}"
            yield f"rho_{law}_{which}", Heading(text, "positive", (PFC_MEANING, RHO_MEANING), plain_number)
        prefix = method.lower()
        yield f"{prefix}_radius", Heading(f"Least ϱ, {method}", meanings=(PFC_MEANING, _RADIUS_MEANING))
        yield f"{prefix}_mu", Heading(f"Best μ, {method}")
        yield f"{prefix}_stabilizable", Heading(f"Stabilizable by {method}, as proven", write=_yes_or_no)


_EXPONENT_MEANING = ("A positive exponent means chaos. It is per step of a map, or per return of a flow.",)
_HEADINGS = {
    "cell": Heading("Cell"),
    "runs": Heading("Runs"),
    "criterion": Heading("Judged by"),
    "regime": Heading("Regime without control", "word"),
    "reliability": Heading(
        "Reliability",
        "share",
        (
            "The reliability is the share of runs that converge to an orbit of the period, with its 95% interval.",
        ),
        with_interval,
        ("reliability_low", "reliability_high", "runs"),
    ),
    "mean_evaluations": Heading(
        "Time to converge", "positive", (_TIME_MEANING,), _time, ("std_evaluations", "converged"), True
    ),
    "mean_time": _mean("Time of the flow"),
    "mean_energy": _mean("Control energy"),
    "mean_rms_distance": _mean("RMS distance from the orbit"),
    "mean_largest_perturbation": _mean("Largest perturbation"),
    "lifetime": Heading(
        "Lifetime",
        "positive",
        (
            "The lifetime is the mean number of iterations until the orbit is lost. With no loss it is a lower bound.",
        ),
        _lifetime,
        ("losses",),
    ),
    "wrong_period": Heading("Runs at a lower period", "count"),
    "wrong_orbit": Heading("Runs on another orbit", "count"),
    "spurious": Heading("Runs stuck off any orbit", "count"),
    "timeout": Heading("Runs timed out", "count"),
    "settled": Heading("Runs timed out on the orbit", "count"),
    "diverged": Heading("Runs diverged", "count"),
    "failed_before": Heading("Runs failed before the switch", "count"),
    "lyapunov": Heading(
        "Largest Lyapunov exponent", "signed", _EXPONENT_MEANING, with_error, ("lyapunov_error",)
    ),
    "lyapunov_per_time": Heading(
        "Largest exponent per unit of time",
        "signed",
        write=lambda value, error, time: with_error(value, error / time if time else np.nan),
        uses=("lyapunov_error", "return_time"),
    ),
    "exponent": Heading("Exponent", write=with_error, uses=("error",)),
    "exponent_per_time": Heading("Exponent per unit of time", write=with_error, uses=("error_per_time",)),
    "return_time": Heading("Mean return time", "positive"),
    "attractor_period": Heading("Period of the attractor", "positive"),
    "positive_exponents_low": Heading(
        "Positive exponents",
        meanings=("An exponent counts as positive if it exceeds its error.",),
        write=lambda least, count: f"{least:.0f}" if least == count else f"≥ {least:.0f}",
        uses=("positive_exponents",),
    ),
    "orbits": Heading("Orbits", "positive"),
    "saturated": Heading("The count is", "word", (_COUNT_MEANING,), _certainty, ("proof", "proof_is_global")),
    **dict(_headings_of_orbits()),
    "spfc_alpha": Heading(
        "Best α, SPFC", meanings=("α is the share of steps without control, and 1 is a limit.",)
    ),
    "degenerate_orbits": Heading("Orbits with a multiplier of 1", "count"),
    "added_orbits": Heading("Orbits that the proof added", "count"),
    "refuted_orbits": Heading("Orbits that the proof refuted", "count"),
    "proof_note": Heading("Note on the proof"),
    "orbit_id": Heading("Orbit number in the database"),
    "orbit_time": Heading("Period in time, T"),
    "orbit_exponent": Heading("Floquet exponent"),
    "on_attractor": Heading("On the attractor", write=_yes_or_no),
    "supported": Heading("Supported by the record", write=_yes_or_no),
    "visits": Heading("Visits of the record", "count"),
    "point_error": Heading("Error bar of the points"),
    "multiplier_error": Heading("Error bar of the leading multiplier"),
    "proven": Heading("Proven to exist", write=_yes_or_no),
    "multiplier_re": Heading("Multiplier, real part"),
    "multiplier_im": Heading("Multiplier, imaginary part"),
    "nu0_low": Heading("Least reliable ν₀"),
    "nu0_high": Heading("Greatest reliable ν₀"),
    "least_reliability": Heading("Least reliability over the periods"),
    "g1": Heading("Objective G1"),
    "g2": Heading("Objective G2"),
    "held": Heading("Runs compared"),
    "simulated": Heading("Simulated distance", write=plain_number),
    "theory": Heading("Distance by the linear theory", write=plain_number),
    "approach": Heading("What may be left of the approach", write=plain_number),
}
_AXIS_HEADINGS = {
    "map": "System",
    "period": "Period p",
    "alpha": "Stalling α",
    "alpha_label": "Stalling α",
    "adaptation": "Adaptation rule",
    "max_perturbation": "Bound on the perturbation",
    "tolerance": "Tolerance",
    STOP_TOLERANCE: "Tolerance",
    "hold": "Iterations to hold",
    "hold_radius": "Radius to hold within",
    "from_period": "Period switched from",
} | {axis: each.label[0].upper() + each.label[1:] for axis, each in KEYED_SETTINGS.items()}
# Only the CSV file has the details of how an orbit search went.
_LEFT_TO_THE_FILE = ("seeds", "seeds_since_last_find", "index_sum")


def heading_of(name: str) -> Heading:
    if name in _HEADINGS:
        return _HEADINGS[name]
    if name.startswith((PARAMETER_PREFIX, SETTING_PREFIX)):
        return Heading(f"{'Parameter' if name.startswith(PARAMETER_PREFIX) else 'Setting'} {symbol(name)}")
    # A name with a space is in words already, and may hold a name of the user's, which must stay as it is.
    words = symbol(name) if name.startswith(MODEL_ERROR_PREFIX) else name
    words = words if " " in words else words.replace("_", " ")
    return Heading(
        _AXIS_HEADINGS.get(name) or (words[0].upper() + words[1:] if words[0].isascii() else words)
    )


def is_result(name: str) -> bool:
    return name in _HEADINGS


def is_setup(name: str) -> bool:
    """Whether a column tells what was computed, and not what came out."""
    return is_axis(name) or name in ("alpha_label", "tolerance", "runs", "regime", "criterion")


def shown_columns(frame: pd.DataFrame, most_rows: int | None = None) -> list[ShownColumn]:
    """Write the first rows. An error joins its value, and columns that are empty or count nothing are left out."""
    headings = {str(name): heading_of(str(name)) for name in frame}
    merged = {name for heading in headings.values() for name in heading.uses} - _HEADINGS.keys()
    columns = []
    for name, heading in headings.items():
        values = frame[name]
        is_missing = values.isna() | values.isin([""])
        says_nothing = is_missing.all() or (heading.scale == "count" and not values.any())
        if name in merged or name in _LEFT_TO_THE_FILE or (says_nothing and len(frame)):
            continue
        is_number = pd.api.types.is_numeric_dtype(values) and heading.scale != "word"
        texts = _texts(frame, name, heading, most_rows)
        columns.append(ShownColumn(name, heading, texts, is_number and heading.write is not _yes_or_no))
    return columns


def _texts(frame: pd.DataFrame, name: str, heading: Heading, most_rows: int | None) -> list[str]:
    if is_setup(name):
        values = frame[name].iloc[:most_rows]
        labels = value_labels(values.dropna().unique().tolist())
        return [labels.get(value, "") for value in values.tolist()]
    rows = zip(*(_values(frame, each, most_rows) for each in (name, *heading.uses)), strict=True)
    write = heading.write or _any_value
    # Only NaN differs from itself.
    return [write(*row) if row[0] == row[0] else "" for row in rows]


def _values(frame: pd.DataFrame, name: str, most_rows: int | None) -> list[Any]:
    """Give a column's first values, with NaN for whatever is missing."""
    if name not in frame:
        return [np.nan] * len(frame.index[:most_rows])
    return [np.nan if pd.isna(value) is True else value for value in frame[name].iloc[:most_rows].tolist()]


def _any_value(value: Any) -> str:
    if isinstance(value, bool):
        return _yes_or_no(value)
    return plain_number(value, 4) if isinstance(value, float) else str(value)
