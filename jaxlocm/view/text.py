"""A scene for a terminal."""

from jaxlocm.view.scene import Offer, Scene, Side


def as_text(scene: Scene | Offer) -> str:
    if isinstance(scene, Offer):
        cards = (f"{place:5}  {card}" for place, card in enumerate(scene.cards))
        return "\n".join([scene.caption, *cards])
    divider = f" round {scene.round} ".center(60, "-")
    far, near = scene.far, scene.near
    lines = [
        _hero(far),
        *_hand(far),
        *_lanes(far),
        divider,
        *_lanes(near),
        *_hand(near),
        _hero(near),
    ]
    return "\n".join(lines)


def _hero(side: Side) -> str:
    status = f"  <- {side.status}" * bool(side.status)
    return f"{side.title}: health {side.health}, {', '.join(side.counters)}{status}"


def _hand(side: Side) -> list[str]:
    if not any(side.hand):
        return [f"  hand    {len(side.hand)} card{'s' * (len(side.hand) != 1)}"]
    return [f"  hand {place}  {card}" for place, card in enumerate(side.hand)]


def _lanes(side: Side) -> list[str]:
    return [
        f"  lane {number}  {' | '.join(str(card) for card in lane if card) or '.'}"
        for number, lane in enumerate(side.lanes)
    ]
