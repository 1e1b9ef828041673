"""Fractional stalling, f^q ∘ g^m. With q = m = 1 it is the robot controller of Steingrube et al. (2010)."""

from stallwart._base import limits
from stallwart.engine.laws import predictive
from stallwart.engine.tracing.law import ControlLaw
from stallwart.engine.tracing.settings import Setting, wholes

Q = Setting("q", wholes(0, limits.FRACTIONAL_STEPS), "free steps q of the map", default=1, shared=True)
LAW = ControlLaw("fractional", lambda run, q: predictive.step(run), (Q,), stalling="fractional", free_steps=Q)
