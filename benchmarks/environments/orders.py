"""A shop's help desk. A wrong change cannot be undone, and shows only when the ticket is closed."""

import functools
import random
from typing import NamedTuple

from benchmarks.environments.game import TASKS_PER_SPLIT, Game, Place, View

_GOODS = ("lamp", "kettle", "jacket", "tent", "clock", "drill", "rug", "camera", "chair", "boots")
_SYNONYMS = (  # For training, validation and testing.
    "sofa/couch rug/carpet jacket/coat trousers/pants bicycle/bike mug/cup torch/flashlight "
    "sneakers/trainers pillow/cushion fridge/refrigerator suitcase/luggage sweater/jumper "
    "kettle/teapot drapes/curtains wallet/purse spade/shovel lamp/light cap/hat pan/skillet "
    "stroller/pram blanket/quilt cable/cord clock/timer desk/table novel/book rope/twine "
    "bucket/pail faucet/tap knife/blade boots/shoes",
    "television/tv backpack/rucksack gloves/mittens oven/stove bin/trashcan pen/marker "
    "cabinet/cupboard scarf/shawl headphones/earbuds broom/brush jug/pitcher wrench/spanner",
    "laptop/computer phone/mobile glasses/spectacles dress/gown plate/dish chair/seat "
    "crib/cot wardrobe/closet necklace/pendant umbrella/parasol violin/fiddle picture/painting "
    "perfume/fragrance sweets/candy biscuits/cookies boat/canoe",
)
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
        asked = (f"{verb} the {self.names(task, goods[order])[1]}" for verb, order in wanted)
        return View(f"Customer {task} writes: Please {', then '.join(asked)}.", Desk())

    def names(self, task: int, good: str) -> tuple[str, str]:
        """What the shop calls it, and what the customer does."""
        return good, good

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
        order = f"Order {number}, for the {self.names(place.task, goods[int(number)])[0]},"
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


class OrdersInOtherWords(Orders):
    """The customer never uses the shop's word, and no good is sold in two splits."""

    def names(self, task: int, good: str) -> tuple[str, str]:
        pairs = _SYNONYMS[task // TASKS_PER_SPLIT].split()
        shops, customers = (
            random.Random(task).sample(pairs, len(_GOODS))[_GOODS.index(good)].split("/")
        )
        return shops, customers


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
