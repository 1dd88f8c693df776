import json

import numpy as np
import pytest

import amc_jax
from amc_jax.report import page, summary, tables
from amc_jax.store import records
from tests.support import ladder, vault

PRICES = {"policy__input_price": 1, "policy__output_price": 10, "policy__share_requests": False}


@pytest.mark.parametrize("stop_early", [True, False])
@pytest.mark.slow
def test_a_row_derived_from_best_of_n_is_that_of_real_retrying(server, tmp_path, stop_early):
    config = ladder.config(server, tasks=range(16), search__stop_early=stop_early, **PRICES)
    real = amc_jax.evaluate(config | {"methods": "retry"}, tmp_path / "real")["methods"]["retry"]
    assert server.calls == 32 * real["policy_calls"]
    server.requests.clear()
    rows = amc_jax.evaluate(config | {"methods": "retry,best_of_n"}, tmp_path / "both")["methods"]
    for name in ("score", "policy_calls", "dollars"):
        assert rows["retry"][name] == pytest.approx(real[name], rel=0.02 * (name == "dollars"))
    assert rows["retry"]["score"] == rows["best_of_n"]["score"]
    assert rows["retry"]["policy_calls"] < rows["best_of_n"]["policy_calls"]
    repeated = server.calls - len({json.dumps(body) for body in server.requests})
    assert repeated <= rows["best_of_n"]["surplus_calls"]
    assert stop_early or server.calls == 32 * rows["best_of_n"]["policy_calls"]


@pytest.mark.slow
def test_costs_count_the_training_data_and_a_loss_is_said_plainly(tmp_path):
    config = vault.config(
        methods="retry,best_of_n,amc_plus", collect__samples=24, collect__limit=40
    )
    amc_jax.collect(config | {"evaluate.limit": 0}, tmp_path)
    (model,) = amc_jax.train(config, tmp_path)
    results = amc_jax.evaluate(config | {"evaluate.limit": 20}, tmp_path)
    plus, retry = (results["methods"][name] for name in ("amc_plus", "retry"))
    assert plus["training_calls"] == 40 * 24 * vault.STEPS and not tables.losses(results)
    assert plus["gain_over_retry"]["low"] > 0.3

    def ahead(tasks):
        spent = plus["training_calls"] + tasks * plus["policy_calls"]
        return tasks * plus["score"] / spent >= retry["score"] / retry["policy_calls"]

    assert ahead(plus["payback_tasks"]) and not ahead(plus["payback_tasks"] - 1)
    plus["gain_over_retry"] |= {"mean": 0.045, "low": -0.53, "high": 0.62}
    plus["payback_tasks"] = summary._payback(plus, results["methods"])
    assert plus["payback_tasks"] is None and "unclear" in tables.Sheet.of(results).as_text()
    shown = page.write_report(tmp_path).read_text()
    assert "against all tokens so far" in shown and "<td>clicks</td>" in shown

    misled = vault.config("Reversing", methods="retry,amc_plus", tasks=range(60, 110))
    misled |= {"evaluate.plus_checkpoint": model, "evaluate.allow_seen": True}
    assert "amc_plus lost to retry" in tables.as_text(amc_jax.evaluate(misled, tmp_path / "lost"))
    hedged = amc_jax.evaluate(misled | {"plus.always_hedge": True}, tmp_path / "hedged")
    assert hedged["methods"]["amc_plus"]["score"] > 0


@pytest.mark.parametrize(
    ("options", "tempered"), [({}, False), ({"target_ess": 0.5}, True), ({"beta": 1.0}, True)]
)
def test_only_unset_settings_follow_the_models_confidence(tmp_path, options, tempered):
    data = tmp_path / "data.jsonl"
    data.write_text(
        "\n".join(
            json.dumps(records.trajectory_record(t)) for task in vault.attempts() for t in task
        )
    )
    config = vault.config(methods="amc_plus", train__data=data, tasks=99)
    (folder,) = amc_jax.train(config, tmp_path)
    model = amc_jax.ValueModel.load(folder)
    first = amc_jax.steer(
        vault.Vault, vault.puller, task=99, value=model, mode="search", **options
    ).checks[0]
    if tempered:
        assert first.ess == pytest.approx(7.5, abs=0.1)
    else:
        odds = np.exp(3 * model.confidence * np.array(first.values))
        assert first.weights == pytest.approx(odds / odds.sum(), rel=1e-3)
    amc_jax.evaluate(config | {"plus.target_ess": 0.5} if tempered else config, tmp_path)
    stored = json.loads((tmp_path / "run.json").read_text())["stages"]["row:amc_plus"]
    assert stored["search.target_ess"] == (0.5 if tempered else None)
