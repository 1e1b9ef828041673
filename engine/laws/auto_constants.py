"""The constants of automatic control, one set for all maps. Lengths are shares of the attractor's size."""

# An attempt begins at a residual below the window, which widens with each free step.
WINDOW, WIDENING = 0.3, 1.05
# Its first step is this long, with at most this gain, and only measures the slope.
PROBE, LARGEST_PROBE = 1e-8, 0.01
# Control stalls once a step changes the residual by less than this share of it.
STILL = 0.3
# An attempt ends after so many steps that fail to bring its least residual down by this factor.
PATIENCE, PROGRESS = 8.0, 0.75
# The range of the gain during an attempt.
LEAST_GAIN, GREATEST_GAIN = -1.0, 0.99
# A backward step is no mean of two states, and can leave the basin. So it is short.
BACKWARD = 0.006
# A return this close after a divisor of the period ends an attempt.
SHORTER = 1e-4
# While such a return is within this many residuals, steps fall short, so that none lands on that orbit.
SUSPECT, DAMPING = 30.0, 0.99
# After so many such ends, the orbit must lie off the attractor, and each further one lengthens backward steps.
CAUTIOUS_RETURNS, BOLDNESS = 8.0, 1.2
# The greatest gain of the backward step that follows such an end.
PUSH = 3.0
# Free steps after a failed attempt, for each failure so far.
REST = 0.04
# Each failure turns a phase by this much, so that no two attempts are alike and no cycle of failures forms.
TURN = 0.6180339887498949
# Below this phase, the gain is the one that minimises the residual; above, the one that matches its length.
MINIMISING = 0.3
# After so many failures, attempts above this phase are gentle: they spiral in slowly, and never stall.
# They end with the caution, since they would keep a run from leaving the attractor.
BRISK_FAILURES, GENTLE = 24.0, 0.85
# Their gain is the matching one times this and (1 - phase). Orbits too unstable for the least are tried as usual.
GENTLE_SLOPE, LEAST_GENTLE_GAIN = 2.0, 0.005
# They have this patience, as long as the residual stays within this factor of its least.
GENTLE_PATIENCE, SLACK = 48.0, 1.5
