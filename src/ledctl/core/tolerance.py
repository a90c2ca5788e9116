"""Say how far a written time may be out: a flash a tenth longer, and a gap a tenth shorter."""

from ledctl.common import units

PARTS = 10
# A period of PWM is a little longer than its round figure, and ten of them must still be allowed.
_SLACK = 1.02


def allowed_ns(written_ns: float) -> float:
    """Return how far a time may be out."""
    return _SLACK * written_ns / PARTS


def least_that_works(error_ns: int) -> str:
    """Name the shortest time that may be out by so much."""
    return roughly(PARTS * error_ns)


def roughly(ns: int) -> str:
    return units.show_time(units.rounded(ns, 3))
