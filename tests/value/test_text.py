import itertools

import pytest

from amc_jax.value.encoder import Encoder, word_tokenizer
from amc_jax.value.judge import read_score
from amc_jax.value.text import Template
from tests.support import backbones, ladder

PLAYED = ladder.play(7, ["oldest"] + ["wait"] * 30 + ["up"])
layouts = pytest.mark.parametrize("layout", ["paper", "append"])


@layouts
def test_a_state_has_the_tokens_of_its_text(layout):
    encoder = Encoder(backbones.tokenizer(), Template("Brief.", layout), 8192)
    for state in (PLAYED.until(0), PLAYED, PLAYED.proposing("up")):
        assert encoder.tokenizer.decode(encoder.state(state)) == encoder.template.render(state)


@layouts
def test_an_overlong_history_loses_only_its_oldest_steps(layout):
    encoder = Encoder(backbones.tokenizer(), Template("Brief.", layout), 100)
    tokens = encoder.state(PLAYED)
    text = encoder.tokenizer.decode(tokens)
    assert 80 < len(tokens) <= 100
    assert "Climb ladder 7." in text and text.endswith("On rung 1.\n") and "oldest" not in text


def test_in_the_append_layout_each_state_extends_the_last():
    texts = [Template("", "append").render(PLAYED.until(step)) for step in range(33)]
    assert all(later.startswith(earlier) for earlier, later in itertools.pairwise(texts))


def test_a_scratch_vocabulary_holds_the_words_that_tasks_share():
    tasks = ["Got oak\noak oak\n", "got Birch\n", "got birch_log\n"]
    assert set(word_tokenizer(tasks, 0.5).get_vocab()) == {"[unknown]", "\n", "got", "birch"}


def test_hidden_rewards_are_not_in_the_text():
    won = ladder.play(0, ["up"] * 3)
    assert "Reward" in Template("", "append").render(won)
    assert "Reward" not in Template("", "append", hidden_rewards=True).render(won)


@pytest.mark.parametrize(
    ("reply", "out_of_ten", "score"),
    [
        ("-0.5", False, -0.5),
        ("After 3 steps, the value is \N{MINUS SIGN}.25", False, -0.25),
        ("80%", False, 0.8),
        ("Met 2 of 3 parts.\n**Score:** 7/10", True, 0.7),
        ("Score: 11", True, None),
        ("Score: 8\nThe reward is 1 when done.", True, 0.8),
        ("Score: 8\nReward: 1", True, 0.8),
        ("The score is 8. The reward is 1 when done.", True, 0.8),
        ("Value: 0.4\nThe score is 30 so far.", False, 0.4),
        ("0.7\nThe reward is 1 when done.", False, 0.7),
        ("The agent has opened 2 doors, " + "and then " * 10, True, None),
        ("between 0.2 and 0.4", False, None),
        ("", False, None),
    ],
)
def test_a_judges_score_is_read_or_is_unreadable(reply, out_of_ten, score):
    assert read_score(reply, out_of_ten) == score
