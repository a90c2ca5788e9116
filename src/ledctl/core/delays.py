"""Find how late a port may be with an edge."""

from typing import NamedTuple

from ledctl.core.world import World


class Grain(NamedTuple):
    """How far the port may move an edge, and why, in words that follow "because"."""

    ns: int
    why: str


def grain_of(world: World, mask: int = 0) -> Grain:
    """Find how exactly the port can time an edge on these pins, beside all that it is doing."""
    kind = world.kind
    grain = Grain(*kind.engine.grain(kind, world.at_its_busiest().pins))
    for strobe in world.strobes(except_on=mask):
        beside_strobe = Grain(*kind.engine.strobe_grain(kind, strobe))
        if beside_strobe.ns > grain.ns:
            grain = beside_strobe
    return grain
