"""An online shop. A purchase is final, and only a product's own page tells whether it suits."""

import functools
import random
from typing import NamedTuple

from benchmarks.environments.game import Game, Place, View

_KINDS = ("mug", "scarf", "helmet", "wallet", "blanket", "backpack", "notebook", "umbrella")
_MATERIALS = ("steel", "wool", "leather", "cotton", "bamboo")
_OPTIONS = {"colour": ("red", "blue", "green", "black"), "size": ("small", "medium", "large")}
_PRODUCTS, _PER_PAGE = 9, 3


class Product(NamedTuple):
    """One search result."""

    code: str
    material: str
    price: int


class Wish(NamedTuple):
    """What the customer wants, and what the search finds."""

    kind: str
    product: Product
    options: frozenset[str]
    results: tuple[Product, ...]


class Browser(NamedTuple):
    """`page` is 0 before the search. `seen` has the products whose pages have been open."""

    page: int = 0
    product: Product | None = None
    chosen: frozenset[str] = frozenset()
    seen: frozenset[Product] = frozenset()


class Shop(Game):
    guide = (
        "You buy one thing in an online shop. Your actions: search, next page, previous page, "
        "view CODE, back, choose COLOUR, choose SIZE, buy."
    )

    def start(self, task: int) -> View:
        kind, product, options, _ = _wish(task)
        wanted = f"{' '.join(sorted(options))} {product.material} {kind}"
        return View(f"Buy a {wanted} for under {product.price + 5} dollars.", Browser())

    def step(self, place: Place, action: str) -> View:
        wish, at = _wish(place.task), place.state
        verb, _, what = action.partition(" ")
        if action not in self.commands(place.task, at):
            return View("There is no such button.", at)
        if action == "buy":
            won = (at.product, at.chosen) == (wish.product, wish.options)
            return View("Thank you for your order.", at, won, not won)
        if verb == "view":
            product = next(product for product in wish.results if product.code == what)
            at = at._replace(product=product, seen=at.seen | {product})
        elif verb == "choose":
            others = next(choices for choices in _OPTIONS.values() if what in choices)
            at = at._replace(chosen=at.chosen - set(others) | {what})
        else:
            page = {"search": 1, "next": at.page + 1, "previous": at.page - 1, "back": at.page}
            at = Browser(page[verb], seen=at.seen)
        return View(_page(wish, at), at)

    def useful(self, task: int, state: Browser) -> str:
        wish = _wish(task)
        if not state.page:
            return "search"
        if state.product == wish.product:
            return next((f"choose {o}" for o in sorted(wish.options - state.chosen)), "buy")
        if state.product:
            return "back"
        affordable = (p for p in wish.results if p.price < wish.product.price + 5)
        product = next(p for p in affordable if p == wish.product or p not in state.seen)
        page = wish.results.index(product) // _PER_PAGE + 1
        if page == state.page:
            return f"view {product.code}"
        return "next page" if page > state.page else "previous page"

    def commands(self, task: int, state: Browser) -> list[str]:
        if state.product:
            choices = (f"choose {option}" for options in _OPTIONS.values() for option in options)
            return [*choices, "back", "buy"]
        actions = ["search", *(f"view {product.code}" for product in _listed(_wish(task), state))]
        if 0 < state.page < _PRODUCTS // _PER_PAGE:
            actions.append("next page")
        return [*actions, "previous page"] if state.page > 1 else actions

    def situation(self, task: int, state: Browser) -> object:
        return state.product, self.useful(task, state)


def _listed(wish: Wish, at: Browser) -> tuple[Product, ...]:
    return wish.results[(at.page - 1) * _PER_PAGE : at.page * _PER_PAGE] if at.page else ()


def _page(wish: Wish, at: Browser) -> str:
    if product := at.product:
        chosen = " and ".join(sorted(at.chosen)) or "nothing"
        about = f"{product.code}: a {wish.kind} made of {product.material}"
        return f"{about}, for {product.price} dollars. You have chosen {chosen}."
    lines = (f"{p.code}: {wish.kind}, {p.price} dollars" for p in _listed(wish, at))
    return "\n".join([f"Results, page {at.page}:", *lines])


@functools.cache
def _wish(task: int) -> Wish:
    rng = random.Random(task)
    material, *others = rng.sample(_MATERIALS, len(_MATERIALS))
    codes = [f"P{number}" for number in rng.sample(range(100, 1000), _PRODUCTS)]
    wanted = Product(codes[0], material, rng.randint(15, 45))
    results = [wanted, *(Product(c, rng.choice(others), rng.randint(10, 90)) for c in codes[1:])]
    options = frozenset(rng.choice(choices) for choices in _OPTIONS.values())
    return Wish(rng.choice(_KINDS), wanted, options, tuple(rng.sample(results, len(results))))
