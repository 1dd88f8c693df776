import random
import amc_jax

class Lock:  # Opens once every digit of the code has been guessed, in order.
    max_reward = 1.0
    def reset(self, task):
        self.left = task
        return "Guess the next digit."
    def step(self, action):
        before, self.left = self.left, self.left.removeprefix(action)
        return "No." if self.left == before else "Click.", float(not self.left), not self.left

solver = amc_jax.Solver(Lock, lambda messages: random.choice("0123456789"), attempts=15)
for code in range(10_000, 10_060):
    result = solver.solve(str(code))
    print(result.best.total_reward, result.policy_calls, result.approach)
