"""Games of `textworld-express`, all in one JVM."""

import collections
import functools
import json
import random
from typing import Any, NamedTuple

from environments.game import Game, View

_FOLDS = ("train", "dev", "test")


class Scene(NamedTuple):
    """`stowed` has the commands that may have left something out of sight."""

    look: str
    inventory: str
    stowed: tuple[str, ...]
    commands: tuple[str, ...]


class Simulator:
    def __init__(self, game: "ExpressGame") -> None:
        self._server = game.jvm._gateway.jvm.textworldexpress.runtime.PythonInterface()
        self._server.load(game.name, game.parameters)
        self._step = self._server.stepJSON
        self._stowed: tuple[str, ...] = ()

    def start(self, task: int, gold_path: bool = False) -> View:
        self._stowed = ()
        view = self._view(self._server.generateNewGameJSON(task, _FOLDS[task // 1000], gold_path))
        return view._replace(observation=f"{self._server.getTaskDescription()}\n{view.observation}")

    def step(self, action: str) -> View:
        self._stowed += (action,) * action.startswith(("put ", "eat "))
        return self._view(self._step(action))

    def gold_path(self, task: int) -> list[str]:
        self.start(task, gold_path=True)
        return list(self._server.getGoldActionSequence())

    def _view(self, answer: str) -> View:
        data = json.loads(answer)
        commands = tuple(sorted(data["validActions"]))
        scene = Scene(data["look"], data["inventory"], self._stowed, commands)
        return View(data["observation"].strip(), scene, data["tasksuccess"], data["taskfailure"])


class ExpressGame(Game):
    """A mistake is any verb that applies, with any of its objects."""

    name: str
    parameters: str

    @functools.cached_property
    def jvm(self) -> Any:
        from textworld_express import TextWorldExpressEnv

        return TextWorldExpressEnv()

    @functools.cached_property
    def gold_path(self) -> Any:
        return functools.cache(Simulator(self).gold_path)

    def simulator(self) -> Simulator:
        return Simulator(self)

    def mistake(self, task: int, state: Scene, actions: list[str], rng: random.Random) -> str:
        by_verb = collections.defaultdict(list)
        for command in state.commands:
            by_verb[command.split()[0]].append(command)
        return rng.choice(rng.choice(list(by_verb.values())))

    def close(self) -> None:
        vars(self).pop("gold_path", None)
        if jvm := vars(self).pop("jvm", None):
            jvm.close()
