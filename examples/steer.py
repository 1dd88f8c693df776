import random
import amc_jax

class Lock:  # Opens once every digit of the code has been guessed, in order.
    def reset(self, task):
        self.left = task
        return "Guess the next digit."
    def step(self, action):
        self.left = self.left.removeprefix(action)
        return "#" * len(self.left), float(not self.left), not self.left

result = amc_jax.steer(Lock, lambda messages: random.choice("0123456789"), task="31415926",
                       value=lambda states: [-len(s.observations[-1]) for s in states],
                       mode="search", max_steps=40)
print(result.best.total_reward, result.best.actions)
