"""Games of `textworld-express`, all in one JVM."""

import collections
import functools
import json
import random
from collections.abc import Hashable
from typing import Any, NamedTuple

from amc_jax.envs.suite import EnvSettings
from benchmarks.environments.game import Game, Place, View

_FOLDS = ("train", "dev", "test")
_SIMULATORS = 64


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
        return self._view(self._send(action))

    def replay(self, task: int, path: tuple[str, ...]) -> None:
        self._stowed = ()
        self._server.generateNewGameJSON(task, _FOLDS[task // 1000], False)
        for action in path:
            self._send(action)

    def gold_path(self, task: int) -> list[str]:
        self.start(task, gold_path=True)
        return list(self._server.getGoldActionSequence())

    def _send(self, action: str) -> str:
        self._stowed += (action,) * action.startswith(("put ", "eat "))
        return self._step(action)

    def _view(self, answer: str) -> View:
        data = json.loads(answer)
        commands = tuple(sorted(data["validActions"]))
        scene = Scene(data["look"], data["inventory"], self._stowed, commands)
        return View(data["observation"].strip(), scene, data["tasksuccess"], data["taskfailure"])


class ExpressGame(Game):
    """A simulator cannot be copied, so each stands where it was left, or replays a path."""

    name: str
    parameters: str

    def __init__(self, settings: EnvSettings) -> None:
        super().__init__(settings)
        self._standing: dict[tuple[int, Hashable], Simulator] = {}

    @functools.cached_property
    def jvm(self) -> Any:
        from textworld_express import TextWorldExpressEnv

        return TextWorldExpressEnv()

    @functools.cached_property
    def gold_path(self) -> Any:
        return functools.cache(Simulator(self).gold_path)

    def start(self, task: int) -> View:
        simulator = self._spare()
        return self._leave(simulator, task, simulator.start(task))

    def step(self, place: Place, action: str) -> View:
        simulator = self._standing.pop((place.task, place.state), None)
        if simulator is None:
            simulator = self._spare()
            simulator.replay(place.task, place.path)
        return self._leave(simulator, place.task, simulator.step(action))

    def commands(self, task: int, state: Scene) -> tuple[str, ...]:
        return state.commands

    def mistake(self, task: int, state: Scene, actions: list[str], rng: random.Random) -> str:
        """Any verb that applies, with any of its objects."""
        by_verb = collections.defaultdict(list)
        for command in state.commands:
            by_verb[command.split()[0]].append(command)
        return rng.choice(rng.choice(list(by_verb.values())))

    def close(self) -> None:
        vars(self).pop("gold_path", None)
        if jvm := vars(self).pop("jvm", None):
            jvm.close()

    def _leave(self, simulator: Simulator, task: int, view: View) -> View:
        usable = not (view.won or view.lost) and (task, view.state) not in self._standing
        self._standing[task, view.state if usable else object()] = simulator
        return view

    def _spare(self) -> Simulator:
        if len(self._standing) < _SIMULATORS:
            return Simulator(self)
        return self._standing.pop(next(iter(self._standing)))
