"""TextWorld Commonsense, from `textworld-express`: put three things where they belong."""

from benchmarks.environments.express import ExpressGame, Scene


class Commonsense(ExpressGame):
    """The stand-in acts usefully 12% of the time. Its other commands can undo its progress."""

    name = "twc"
    parameters = "numLocations=1,numItemsToPutAway=3,includeDoors=0,limitInventorySize=0"
    guide = "You are tidying a room. Take each stray thing, and put it where it is usually kept."
    skill = 0.12

    def useful(self, task: int, state: Scene) -> str | None:
        """For the first thing that is not in its place: take it, open that place, or put it in."""
        for command in self.gold_path(task):
            if command.startswith("put "):
                thing, _, place = command.removeprefix("put ").rpartition(" in ")
                put = [c for c in state.stowed if c.startswith(f"put {thing} in ")]
                if put[-1:] != [command] or f"{thing}\n" in state.inventory:
                    hidden = [f"open {c.rpartition(' in ')[2]}" for c in put[-1:]]
                    wanted = (command, f"take {thing}", f"open {place}", *hidden)
                    return next((c for c in wanted if c in state.commands), None)
        return None
