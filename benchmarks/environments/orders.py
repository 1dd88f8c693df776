"""A shop's help desk. A wrong change cannot be undone, and shows only when the ticket is closed."""

import functools
import random
from typing import NamedTuple

from benchmarks.environments.game import Game, Place, View

_GOODS = ("lamp", "kettle", "jacket", "tent", "clock", "drill", "rug", "camera", "chair", "boots")
_CHANGES = {"cancel": "cancelled", "refund": "refunded", "exchange": "exchanged"}
_FIND, _POLICY, _CLOSE = "find customer", "read policy", "close ticket"


class Desk(NamedTuple):
    found: bool = False
    opened: frozenset[int] = frozenset()
    changes: tuple[str, ...] = ()


class Orders(Game):
    guide = (
        "You work at a shop's help desk. Make the changes that the customer asks for, and no "
        f"others. Your actions: {_FIND}, {_POLICY}, open order NUMBER, cancel order NUMBER, "
        f"refund order NUMBER, exchange order NUMBER, {_CLOSE}."
    )

    def start(self, task: int) -> View:
        goods, wanted = _ticket(task)
        asked = ", then ".join(f"{verb} the {goods[order]}" for verb, order in wanted)
        return View(f"Customer {task} writes: Please {asked}.", Desk())

    def step(self, place: Place, action: str) -> View:
        (goods, wanted), desk = _ticket(place.task), place.state
        if action == _FIND:
            listed = ", ".join(map(str, goods))
            return View(f"The customer has orders {listed}.", desk._replace(found=True))
        if action == _POLICY:
            return View("Open an order before you change it. A change is final.", desk)
        if action == _CLOSE:
            won = set(desk.changes) == {f"{verb} order {order}" for verb, order in wanted}
            return View("The ticket is closed.", desk, won, not won)
        if action not in self.commands(place.task, desk):
            return View("That is not possible.", desk)
        verb, _, number = action.split()
        order = f"Order {number}, for the {goods[int(number)]},"
        if verb == "open":
            opened = desk.opened | {int(number)}
            return View(f"{order} is paid and can be changed.", desk._replace(opened=opened))
        changes = (*desk.changes, action)
        return View(f"{order} is now {_CHANGES[verb]}.", desk._replace(changes=changes))

    def useful(self, task: int, state: Desk) -> str:
        """Each change, right or wrong, is taken to settle one request."""
        goods, wanted = _ticket(task)
        left = [(verb, order) for verb, order in wanted if not _is_changed(order, state)]
        if len(state.changes) >= len(wanted) or not left:
            return _CLOSE
        if not state.found:
            return _FIND
        verb, order = left[0]
        if order in state.opened:
            return f"{verb} order {order}"
        return f"open order {next(n for n in goods if n not in state.opened)}"

    def commands(self, task: int, state: Desk) -> list[str]:
        goods, _ = _ticket(task)
        changeable = [n for n in sorted(state.opened) if not _is_changed(n, state)]
        return [
            _FIND,
            _POLICY,
            *(f"open order {order}" for order in goods if state.found),
            *(f"{verb} order {order}" for order in changeable for verb in _CHANGES),
            *[_CLOSE] * bool(state.changes),
        ]


def _is_changed(order: int, desk: Desk) -> bool:
    return any(change.endswith(f" {order}") for change in desk.changes)


@functools.cache
def _ticket(task: int) -> tuple[dict[int, str], list[tuple[str, int]]]:
    """The customer's goods by order, and the changes that they want."""
    rng = random.Random(task)
    count = rng.randint(4, 6)
    goods = dict(zip(rng.sample(range(100, 1000), count), rng.sample(_GOODS, count), strict=True))
    orders = rng.sample(list(goods), rng.randint(2, 4))
    return goods, [(rng.choice(list(_CHANGES)), order) for order in orders]
