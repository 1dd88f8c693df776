import random
import amc_jax

class Lock:  # Opens once every digit of the code has been guessed. It jams after 20 guesses.
    max_reward = 1.0
    replayable = True  # Its actions are safe to execute again, so the solver may fork it.
    def reset(self, task):
        self.left, self.guesses = task, 0
        return "Guess the next digit."
    def step(self, action):
        before, self.left = self.left, self.left.removeprefix(action)
        self.guesses += 1
        done = not self.left or self.guesses == 20
        return "No." if self.left == before else "Click.", float(not self.left), done

solver = amc_jax.Solver(Lock, lambda messages: random.choice("0123456789"), attempts=15)
codes = [str(code) for code in range(10_000, 10_060)]
results = solver.solve_all(codes, tokens=1_000_000)  # One budget for all of them.
for result in results:
    print(result.best.total_reward, result.tokens, result.approach)
print(solver.status)
