import csv
import io
import shutil

import pytest

import amc_jax
from amc_jax.errors import RunStopped
from amc_jax.report import page, tables
from tests.support import ladder
from tests.support.agents import ask

MARKUP = "</script><img src=x onerror=\"console.error('ran')\"><b>bold</b>"


class Marked(ladder.Ladder):
    tasks = ("plain", MARKUP)

    def step(self, action):
        observation, reward, done = super().step(action)
        return f"{MARKUP} {observation}", reward, done


@pytest.mark.needs("chromium")
@pytest.mark.slow
def test_a_reader_picks_a_task_and_a_particle_offline(tmp_path):
    from playwright.sync_api import expect, sync_playwright

    config = ladder.config(
        env__name=f"{__file__}:Marked", tasks=Marked.tasks, methods="uniform_plus"
    )
    amc_jax.evaluate(config, tmp_path)
    tree = ladder.outcomes(tmp_path)["uniform_plus", 1, "plain"][2]
    errors, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_context(offline=True, viewport={"width": 390, "height": 800}).new_page()
        tab.on("console", lambda message: errors.append(message.text))
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.write_report(tmp_path).as_uri())
        tab.select_option("#seed", "1")
        tab.select_option("#task", "plain")
        expect(tab.locator("#transcript li").first).to_have_text("Climb ladder plain.")
        tab.locator("#tree circle").nth(6).click()
        expect(tab.locator("#chosen")).to_contain_text("Particle 3 at step 2")
        _, reply, _, observation, _ = tree["nodes"][tree["checks"][1]["nodes"][2]]
        assert tab.locator("#transcript li").count() == 3
        assert tab.locator("#transcript li:last-child div").all_text_contents() == [
            reply,
            observation,
        ]
        assert MARKUP in observation and not tab.locator("b").count()
        assert tab.evaluate("document.documentElement.scrollWidth") == 390
    assert not errors
    assert all(url.startswith(("file:", "data:", "blob:")) for url in requests)


@pytest.mark.needs("chromium")
@pytest.mark.slow
def test_an_agents_output_is_shown_as_text(tmp_path):
    from playwright.sync_api import expect, sync_playwright

    def agent(task, base_url):
        return bool(ask(base_url, "Go.")), MARKUP

    amc_jax.Solver(lambda: amc_jax.AgentEnv(agent), lambda messages: "Done.", tmp_path).solve("a")
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab.goto(page.write_report(tmp_path).as_uri())
        expect(tab.locator("#transcript .output")).to_have_text(MARKUP)
        assert not tab.locator("b").count()


def test_an_unfinished_run_has_a_report(server, tmp_path):
    with pytest.raises(RunStopped):
        amc_jax.evaluate(ladder.config(server, budget__calls=30, concurrency=1), tmp_path)
    assert "episodes have yet to run" in page.write_report(tmp_path).read_text()


def test_text_stays_text_in_every_export(server, tmp_path):
    results = amc_jax.evaluate(ladder.config(server, policy__model="=1+1", tasks="1,2"), tmp_path)
    results["methods"]["@a|b_<i>%\\"] = results["methods"].pop("uniform") | {"score": -0.5}
    row = list(csv.DictReader(io.StringIO(tables.Sheet.of(results).as_csv())))[-1]
    assert (row["row"], row["policy"], row["score"]) == ("'@a|b_<i>%\\", "'=1+1", "-0.5")
    assert r"@a\|b\_\<i\>%\\" in tables.Sheet.of(results).as_markdown()
    assert (
        r"@a|b\_\textless{}i\textgreater{}\%\textbackslash{}" in tables.Sheet.of(results).as_latex()
    )
