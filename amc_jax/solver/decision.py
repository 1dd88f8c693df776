"""The solver's one decision: from which state of a task to make the next call.

It takes the state of highest priority. Taking the newest state is going on, and taking the first
is starting afresh. Any other choice is a fork. An attempt is given up by choosing something else.
"""

from amc_jax.solver.thresholds import THRESHOLDS


def priority(value: float, prompt_size: int, calls: int, calls_alike: int) -> float:
    """What one more call from a state promises, for what it costs.

    Args:
      value: The state's chance of a win, discounted for the calls that the win would take.
      prompt_size: What the call has to read.
      calls: Those that were made from this state. The first state counts none.
      calls_alike: Those from all states whose paths hold the same set of steps. A path that goes in
        circles adds no step to its set, so this grows with each of its calls.
    """
    for_size, for_calls, for_alike = THRESHOLDS.powers
    tried = (1 + calls) ** for_calls * (1 + calls_alike) ** for_alike
    return value / (prompt_size**for_size * tried)
