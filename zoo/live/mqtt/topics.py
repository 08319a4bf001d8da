"""Topics in addresses, and the names that they give to signals and assets."""

from urllib.parse import unquote

from zoo.errors import InputError
from zoo.live.addresses import Address

ALARMS = "/alarms"
_MOST_BYTES = 65_000


def topic_of(address: Address, is_filter: bool) -> str:
    topic = unquote(address.path)
    if not topic:
        raise InputError(f"{address.text} names no topic: write {address.server}/TOPIC")
    if not topic.isprintable() or len(topic.encode()) > _MOST_BYTES:
        raise InputError(f"the topic at {address.server} is too long, or is not plain text")
    levels = topic.split("/")
    wild = [i for i, level in enumerate(levels) if "#" in level or "+" in level]
    if not is_filter and (wild or topic.startswith("$")):
        raise InputError(f"--publish={address.text}: give a topic without #, + or a leading $")
    if any(levels[i] != "+" and (levels[i] != "#" or i + 1 < len(levels)) for i in wild):
        raise InputError(f"{address.text}: + must be a whole level of the topic, and # the last")
    return topic


def wild_levels(pattern: str, topic: str) -> list[str]:
    """The levels of `topic` that wildcards stand for."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[0] == "$share":
        wanted = wanted[2:]
    found = [level for level, wild in zip(levels, wanted, strict=False) if wild == "+"]
    return found + levels[len(wanted) - 1 :] if wanted[-1:] == ["#"] else found
