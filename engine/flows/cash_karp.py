"""The coefficients of Cash and Karp's Runge-Kutta pair of orders 5 and 4."""

# These are the times of the stages, as fractions of the step.
TIMES = (0.0, 1 / 5, 3 / 10, 3 / 5, 1.0, 7 / 8)
# For each stage, these weigh the earlier stages to give its point.
COUPLINGS = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
FIFTH_ORDER = (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771)
_FOURTH_ORDER = (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
ERROR = tuple(fifth - fourth for fifth, fourth in zip(FIFTH_ORDER, _FOURTH_ORDER, strict=True))
# The estimated error over a given time falls with this power of the step.
ORDER_OF_ESTIMATE = 4
