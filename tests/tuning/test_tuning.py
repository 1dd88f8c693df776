import asyncio
import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest

import amc_jax
from amc_jax import cli
from amc_jax.backbone import sharding
from amc_jax.backbone.lora import new_adapters
from amc_jax.backbone.spec import PROJECTIONS
from amc_jax.policies.local.chat_format import Turn
from amc_jax.policies.local.network import PolicyNetwork
from amc_jax.policies.local.source import CARD, PolicyCard, Source
from amc_jax.store.records import trajectory_record
from amc_jax.training import step
from amc_jax.training.feed import Feed
from amc_jax.training.settings import TrainSettings
from amc_jax.tuning import objectives, rows
from amc_jax.tuning.tuner import Tuner
from tests.support import backbones, ladder, processes

pytestmark = pytest.mark.needs("torch")


def groups_of_episodes():
    """They share openings and whole turns, also between a winner and a loser."""
    rng = np.random.default_rng(0)

    def episode(opening, reward):
        turns, tokens = [], opening
        for _ in range(rng.integers(1, 4)):
            start, reply = len(tokens), rng.integers(3, 5, size=rng.integers(1, 5))
            turns.append(Turn(np.append(tokens, [*reply, 2]).astype(np.int32), start))
            tokens = np.append(turns[-1].tokens, rng.integers(300, size=9))
        return rows.PlayedEpisode(turns, reward)

    openings = rng.integers(300, size=(2, 40))
    return [[episode(opening, r) for r in (1, 0, 0, 0.5, 0)] for opening in openings]


@pytest.fixture(scope="module")
def three_policies(backbone, tmp_path_factory):
    """The present one, the one that sampled and the reference: ours, and PEFT's of our export."""
    import peft

    source, rng = Source.find(str(backbone("qwen3"))), np.random.default_rng(0)
    base, found = PolicyNetwork.load(source, "float32", sharding.make_mesh()), []
    for _ in range(3):
        start, folder = new_adapters(source.spec, 4, 0), tmp_path_factory.mktemp("adapter")
        trained = {n: np.float32(w + rng.normal(0, 0.03, w.shape)) for n, w in start.items()}
        source.write_adapter(folder, trained, 2.0, PolicyCard())
        theirs = peft.PeftModel.from_pretrained(
            backbones.load(source.folder), folder, is_trainable=True
        )
        found.append((base.with_adapter(trained, 2.0), theirs))
    return found


def their_logs(model, episode, temperature):
    import torch

    def of_turn(tokens, start):
        ids = torch.tensor(tokens, dtype=torch.long)
        logs = (model(input_ids=ids[None]).logits[0] / temperature).log_softmax(-1)
        return logs[torch.arange(start - 1, len(ids) - 1), ids[start:]]

    return torch.cat([of_turn(*turn) for turn in episode.turns])


def assert_same(objective, network, turns, known, their_loss, model):
    planned = rows.plan_rows(turns, 128)
    assert len(planned) > 1
    with jax.set_mesh(network.mesh):
        sums = step.no_sums(network.trained)
        for batch in Feed(rows.pack, TrainSettings(row_tokens=128), network.mesh).batches(planned):
            for name, other in known.items():
                logs = objectives.log_probabilities(objective, other.trained, other.frozen, batch)
                batch = batch._replace(**{name: logs})
            sums = step.accumulate(objective, sums, network.trained, network.frozen, batch, None)
    model.zero_grad()
    their_loss.backward()
    np.testing.assert_allclose(sums.loss / sums.weight, their_loss.item(), rtol=1e-4)
    theirs = dict(model.named_parameters())
    for name, gradient in sums.gradient.items():
        projection, part = name.split(".lora_")
        for layer, found in enumerate(gradient / sums.weight):
            path = f"{layer}.{PROJECTIONS[projection]}.{projection}.lora_{part.upper()}"
            expected = theirs[f"base_model.model.model.layers.{path}.default.weight"].grad.T.numpy()
            np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_the_grpo_loss_and_gradient_match_plain_pytorch(three_policies):
    import torch

    (ours, model), (old, old_model), (reference, reference_model) = three_policies
    groups, losses, ratios = groups_of_episodes(), [], []
    for group in groups:
        rewards = torch.tensor([episode.reward for episode in group])
        for episode, advantage in zip(
            group, (rewards - rewards.mean()) / rewards.std(), strict=True
        ):
            logs = their_logs(model, episode, 0.8)
            ratio = (logs - their_logs(old_model, episode, 0.8).detach()).exp()
            gap = their_logs(reference_model, episode, 0.8).detach() - logs
            gain = torch.minimum(ratio * advantage, ratio.clamp(0.8, 1.2) * advantage)
            losses.append((0.3 * (gap.exp() - gap - 1) - gain).mean())
            ratios += ratio.tolist()
    assert set(np.digitize(ratios, [0.8, 1.2])) == {0, 1, 2}
    objective = objectives.Grpo(ours.blueprint, False, 0.8, clip=0.2, kl=0.3)
    turns = [turn for group in groups for turn in rows.against_each_other(group)]
    known = {"old": old, "reference": reference}
    assert_same(objective, ours, turns, known, torch.stack(losses).mean(), model)


def test_the_imitation_loss_and_gradient_match_plain_pytorch(three_policies):
    import torch

    ours, model = three_policies[0]
    episodes = [episode for group in groups_of_episodes() for episode in group]
    loss = -torch.cat([their_logs(model, episode, 1) for episode in episodes]).mean()
    turns = [rows.Weighted(turn) for episode in episodes for turn in episode.turns]
    assert_same(objectives.Imitation(ours.blueprint, True), ours, turns, {}, loss, model)


@pytest.fixture(scope="module")
def imitated(backbone, tmp_path_factory):
    """A run in which a tiny model has learned to climb, and to wait about as often."""
    folder = tmp_path_factory.mktemp("imitated")
    orders = [
        np.random.default_rng(task).permutation(["up"] * 3 + ["wait"] * 5) for task in range(12)
    ]
    played = [ladder.play(task, order.tolist()) for task, order in enumerate(orders)]
    (folder / "data.json").write_text(json.dumps(list(map(trajectory_record, played))))
    keys = {"tune__epochs": 8, "tune__learning_rate": 2e-2, "tune__row_tokens": 384}
    config = ladder.local_config(
        backbone("qwen3"), tune__checkpoint_every=10, tune__data=folder / "data.json", **keys
    )
    return config, amc_jax.tune(config, folder)


def grpo(imitated, **changes):
    keys = {"tune__objective": "grpo", "tune__learning_rate": 1e-3, "tune__row_tokens": 384}
    keys |= {"tune__tasks_per_round": 2, "tune__rounds": 3, "policy__temperature": 0.4}
    keys |= {"search__max_steps": 5, "search__resample_at": 2}
    keys |= {"env__name": "tests.support.ladder:Escalator"}
    return ladder.local_config(imitated[1], **keys | changes)


def history(folder):
    return json.loads((folder / "training.json").read_text())


def weights(folder):
    return (folder / "adapter_model.safetensors").read_bytes()


@pytest.mark.slow
def test_imitation_that_was_stopped_ends_on_the_same_adapter(imitated, tmp_path, monkeypatch):
    config, calm = imitated
    assert history(calm)["losses"][-1] < history(calm)["losses"][0] / 3
    record = Tuner._record

    def stopping(self, progress, loss):
        if len(progress.history.losses) == 15:
            raise KeyboardInterrupt
        record(self, progress, loss)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tuner, "_record", stopping)
        amc_jax.tune(config, tmp_path)
    assert len(history(tmp_path / "imitation")["losses"]) == 15  # An interrupt saves first.
    with pytest.raises(amc_jax.AmcError, match=r"tune\.epochs was 8"):
        amc_jax.tune(config | {"tune.epochs": 3}, tmp_path)
    assert weights(amc_jax.tune(config, tmp_path)) == weights(calm)


@pytest.mark.slow
def test_grpo_raises_the_reward_and_its_methods_then_run_it(imitated, tmp_path):
    config = grpo(imitated, tune__rounds=8, methods="single,best_of_n,grpo,grpo_best_of_n")
    with pytest.raises(amc_jax.AmcError, match="amc-jax tune"):
        amc_jax.evaluate(config, tmp_path)
    assert cli.main(["tune", f"--workdir={tmp_path}", *ladder.flags(config)]) == 0
    rounds = history(tmp_path / "grpo")["rounds"]
    rewards = [played["reward"] for played in rounds]
    assert np.mean(rewards[-3:]) > np.mean(rewards[:3]) + 0.2
    methods = amc_jax.evaluate(config | {"evaluate.allow_seen": True}, tmp_path)["methods"]
    assert methods["grpo"]["training_calls"] == sum(played["calls"] for played in rounds)
    assert methods["grpo"]["policy"] != methods["single"]["policy"]
    assert methods["grpo_best_of_n"]["gain"]["over"] == "best_of_n"


@pytest.mark.slow
def test_more_rounds_later_equal_as_many_at_once(imitated, tmp_path):
    whole = amc_jax.tune(grpo(imitated), tmp_path / "whole")
    first = weights(amc_jax.tune(grpo(imitated, tune__rounds=2), tmp_path / "parts"))
    assert first != weights(amc_jax.tune(grpo(imitated), tmp_path / "parts")) == weights(whole)


@pytest.mark.slow
def test_grpo_on_four_devices_agrees_with_one(imitated, tmp_path):
    ladder_env = {"env__name": "tests.support.ladder:Ladder", "search__max_steps": 3}
    config = grpo(imitated, tune__rounds=1, tune__group=16, **ladder_env)
    flags = ladder.flags(config | {"policy.fsdp": 2})
    assert (
        processes.run(cli.main, ["tune", f"--workdir={tmp_path / 'four'}", *flags], devices=4) == 0
    )
    one, four = history(amc_jax.tune(config, tmp_path / "one")), history(tmp_path / "four" / "grpo")
    assert one["rounds"][0]["reward"] == four["rounds"][0]["reward"] > 0
    assert one["rounds"][0]["mixed_groups"]
    np.testing.assert_allclose(four["losses"], one["losses"], atol=1e-4)


@pytest.mark.slow
def test_bfloat16_imitates_as_float32_does(imitated, tmp_path):
    tuned = amc_jax.tune(imitated[0] | {"policy.dtype": "bfloat16", "tune.remat": "on"}, tmp_path)
    found, expected = (history(folder)["losses"] for folder in (tuned, imitated[1]))
    assert found != expected
    np.testing.assert_allclose(found[:5], expected[:5], rtol=0.02)
    reply = asyncio.run(
        amc_jax.LocalPolicy(tuned, dtype="bfloat16", temperature=0, max_tokens=6, cache_mb=4)(
            ladder.play(0, []).messages()
        )
    )
    assert reply in ("Action: up", "Action: wait")


def test_steered_episodes_and_logs_can_be_imitated(backbone, tmp_path, caplog):
    solved = amc_jax.evaluate(
        ladder.config(methods="uniform", seeds=1, search__particles=30), tmp_path
    )
    config = ladder.local_config(backbone("qwen3"))
    caplog.set_level("INFO")
    amc_jax.tune(config, tmp_path, dry_run=True)
    assert f"in {4 * solved['methods']['uniform']['score']:.0f} tasks" in caplog.text
    chats = [
        {"task_id": 0, "reward": reward, "messages": ladder.play(0, actions).messages()}
        for reward, actions in ((0, ["wait"] * 5), (1, ["up"] * 3))
    ]
    (tmp_path / "log.json").write_text(json.dumps(chats))
    amc_jax.tune(config | {"tune.data": tmp_path / "log.json"}, tmp_path, dry_run=True)
    assert "imitating 3 replies in 1 tasks" in caplog.text
    (tmp_path / "log.json").write_text(json.dumps(chats[:1]))
    with pytest.raises(amc_jax.AmcError, match="none is worth imitating"):
        amc_jax.tune(config | {"tune.data": tmp_path / "log.json"}, tmp_path)


def test_an_adapter_whose_backbone_is_gone_says_where_that_is_named(imitated, tmp_path):
    folder = shutil.copytree(imitated[1], tmp_path / "adapter")
    source = Source.find(str(folder))
    assert source.name == Source.find(str(imitated[1])).name
    assert (source.card.objective, (folder / CARD).exists()) == ("imitation", True)
    moved = dataclasses.replace(source, backbone=str(tmp_path / "gone"))
    moved.write_adapter(folder, source.adapter_weights(), 2.0, source.card)
    with pytest.raises(amc_jax.AmcError, match="base_model_name_or_path"):
        amc_jax.LocalPolicy(folder)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"policy.local": ""}, "policy.local"),
        ({"tune.objective": "grpo", "policy.temperature": 0}, "temperature above 0"),
        ({"tune.group": 1}, "at least 2"),
        ({}, "nothing to imitate"),
    ],
)
def test_what_cannot_be_tuned_is_refused(changes, words, backbone, tmp_path):
    with pytest.raises(amc_jax.AmcError, match=words):
        amc_jax.tune(ladder.local_config(backbone("qwen3")) | changes, tmp_path)
