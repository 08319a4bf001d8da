"""What a signal's name and unit suggest. A hint only settles what the values leave open."""

import re
from typing import NamedTuple

_ENERGY_UNIT = re.compile(r"[kmg]?(wh|varh|vah)")
_COUNTER = "energy yield count counter cnt odometer cumulative hours runtime starts totalizer"
_MEASUREMENT = (
    "temp temperature celsius degc degf °c °f power irradiance irradiation radiation pressure "
    "speed voltage current level humidity flow soc amp watt w kw mw v bar rpm hz"
)
_ANGLE = "dir direction winddir wdir wd yaw azimuth heading angle nacelle deg degrees °"
_FOLLOWER = "yaw nacelle"
_DERIVED = "diff difference delta total tot sum avg average mean net calc calculated copy"


class Hints(NamedTuple):
    """What the words of a name and a unit point to.

    Attributes:
      counter: Energy, a count or running hours.
      measurement: A quantity that neither counts nor wraps, such as a temperature.
      angle: A direction.
      follower: A direction that is steered after another.
      derived: How many words point to a formula, such as "diff" and "total".
    """

    counter: bool = False
    measurement: bool = False
    angle: bool = False
    follower: bool = False
    derived: int = 0


def read_hints(name: str, unit: str = "") -> Hints:
    """Returns the hints in a signal's name and unit."""
    text = f"{name} {unit}"
    # Both spellings count, so that `TotWhOut` gives "wh" and `kWh` stays whole.
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"\bk(?=[WV])", "K", text))
    words = set(re.findall(r"°[cf]?|[^\W\d_]+", f"{text} {spaced}".lower()))

    def count(vocabulary: str) -> int:
        return len(words.intersection(vocabulary.split()))

    counter = bool(count(_COUNTER)) or any(map(_ENERGY_UNIT.fullmatch, words))
    measurement = bool(count(_MEASUREMENT)) and not counter
    angle = bool(count(_ANGLE)) and not measurement and not counter
    return Hints(counter, measurement, angle, bool(count(_FOLLOWER)), count(_DERIVED))
