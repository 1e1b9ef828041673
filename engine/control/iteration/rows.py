"""The names of the rows in which a kernel keeps its numbers. A row has one number for each run."""

# A row's name begins with its purpose, unless it is one of the few that every iteration has. Scratch rows last for
# one iteration, memory lasts for the run, given rows come from its cell, and a history keeps several past values.
SCRATCH, MEMORY, GIVEN, HISTORY = "scratch ", "memory ", "given ", "history "
# With its place after it, this names a parameter of the plant as the next step will have it.
PARAMETER = "parameter "

# After iteration k, a run's record has these numbers, then x_k in the row "state", and x_(k+1) in "x". It counts
# that iteration, but has its energy in "latest energy" alone. Residuals, distances and perturbations are squared.
RECORD = (
    *("run", "status", "iterations", "mu", "g1", "residual"),
    *("largest perturbation", "energy", "latest energy", "rms distance", "found period"),
)
# A flow's record goes on with the times at x_k, at x_(k+1), and at the first state of a capture that ends with x_k.
TIMES = ("time", "next time", "window time")
G2_ROWS = ("g2", "g2_slope", "newton_step")


class Status:
    """What the row "status" holds. These are plain numbers, since NumPy is slow to compare with an enum's members."""

    # A lost run has left the orbit on which it was watched. A stalled one awaits a check of its round-off.
    RUNNING, STOPPED, TIMED_OUT, DIVERGED, LOST, STALLED = range(6)


class Row:
    """The rows that several modules use."""

    MU, PERIOD, BOUND = f"{GIVEN}mu", f"{GIVEN}p", f"{GIVEN}squared bound"
    PER_SCALE, LAST_ITERATION = f"{GIVEN}per scale", f"{GIVEN}last iteration"
    # These describe a Poincaré section, as `Plane` does.
    LEVEL, TILT = f"{GIVEN}level", f"{GIVEN}tilt"
    # The time that a flow's steps have taken in this iteration.
    ELAPSED = f"{MEMORY}elapsed"

    DIFFUSION, DIFFUSION_STEP = f"{GIVEN}diffusion", f"{GIVEN}step of diffusion"
    NOISE, MEASUREMENT_NOISE = f"{GIVEN}noise", f"{GIVEN}measurement_noise"
    # The first row of the run's generator of noise.
    GENERATOR = f"{MEMORY}generator"

    # These have a parameter's usual value, and the latest perturbation of an actuator. A place follows each.
    USUAL_VALUE, CHANGE = f"{GIVEN}usual value ", f"{SCRATCH}change "
    # These are 1 for the variables that are read and for those that are moved, and otherwise 0.
    IS_READ, IS_MOVED = f"{GIVEN}is read", f"{GIVEN}is moved"
    # This is 1 once the plant has been outside the allowed region.
    HAS_LEFT = f"{MEMORY}has left"
    # A controller needs the latest step's perturbation of the state, and that step's μ.
    APPLIED, APPLIED_MU = f"{SCRATCH}applied", f"{SCRATCH}applied mu"

    # Holding compares a distance, in which the variables have these weights, with the squared radius.
    RADIUS, RADIUS_WEIGHTS = f"{GIVEN}squared radius", f"{GIVEN}radius weights"
    # A run that searches has its latest true states, the first k that a capture may have, and the point found.
    LATEST_STATES = f"{HISTORY}states"
    CAPTURE_BEGINS, CAPTURED_POINT = f"{MEMORY}capture begins", f"{MEMORY}point"
    # A run that is watched has its orbit's points and the squared radius, which is infinite for other runs.
    ORBIT, WATCHED_RADIUS = f"{HISTORY}orbit", f"{MEMORY}watched radius"
    # Its squared distances from the orbit are summed from this k on.
    SECOND_HALF, SQUARED_DISTANCES = f"{MEMORY}second half", f"{MEMORY}squared distances"
