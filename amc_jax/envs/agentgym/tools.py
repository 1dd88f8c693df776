"""Weather and Movie on their AgentGym servers.

These servers pass an action's input to Python's `eval`. So nothing that a model wrote is sent
as it is: the input is parsed as data, and written out again as a literal.
"""

import ast
import json
import re
from pathlib import Path
from typing import Any

from amc_jax.chat import react, replies
from amc_jax.envs.agentgym.env import ServerEnv, ServerSuite
from amc_jax.envs.suite import numbered_task, split_of
from amc_jax.errors import ServiceError

_FORMAT = """
Write an action as: <tool> with Action Input: <its arguments as one JSON object>
For example: finish with Action Input: {"answer": 12.5}

When you know the answer, call finish(answer). It must match exactly, so give a number as a
number and a list as a list. check_valid_actions() lists the tools.
"""
WEATHER_GUIDE = f"""
You answer a question about the weather by calling tools. Dates are written YYYY-MM-DD.

- get_user_current_date(), get_user_current_location()
- get_latitude_longitude(name): places with that name, and their coordinates.
- get_elevation(latitude, longitude)
- get_distance(latitude1, longitude1, latitude2, longitude2): in kilometres.
- get_air_quality_level(air_quality_index): the index in words.
- Today, each taking (latitude, longitude, current_date): get_current_temp, get_current_rain,
  get_current_snow, get_current_air_quality_index.
- Earlier days, each taking (latitude, longitude, start_date, end_date): get_historical_temp,
  get_historical_rain, get_historical_snow, get_historical_air_quality_index.
- Later days, with the same arguments: get_temp_forecast, get_rain_forecast, get_snow_forecast.
{_FORMAT}"""
MOVIE_GUIDE = f"""
You answer a question about films by calling tools. Search first, to learn an id.

- get_search_movie(movie_name), get_search_person(person_name)
- Each taking (movie_id): get_movie_details, get_movie_production_companies,
  get_movie_production_countries, get_movie_cast, get_movie_crew, get_movie_keywords,
  get_movie_alternative_titles, get_movie_translation.
- Each taking (person_id): get_person_details, get_person_cast (roles played), get_person_crew
  (other work), get_person_external_ids.
{_FORMAT}"""
BRIEFING = (
    "An agent answers a question by calling tools. It makes progress by looking up each fact "
    "that the question needs, with valid arguments, and then calling finish. The exact answer "
    "scores 1, and anything else 0."
)
_CALL = re.compile(
    r"`*([A-Za-z_]+)`*\s*(?:with\s*)?Action Input:\s*(?:```(?:json)?\s*)?(\{.*)", re.DOTALL
)
_UPSTREAM_FAILURE = re.compile(r"Observation: ERROR \| (Connect\w*|\w*Timeout|SSLError|ProxyError)")
_MAX_INPUT_CHARS = 10_000


def safe_call(text: str) -> str:
    """A tool call on one line whose input is a plain literal, or "" if `text` holds no call."""
    match = _CALL.match(text.strip()[:_MAX_INPUT_CHARS])
    if not match:
        return ""
    try:
        try:
            arguments, _ = json.JSONDecoder().raw_decode(match[2])
        except ValueError:
            arguments = ast.literal_eval(match[2][: match[2].rfind("}") + 1])
        arguments = json.loads(json.dumps(arguments, allow_nan=False))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return ""
    return f"{match[1]} with Action Input: {arguments!r}" if isinstance(arguments, dict) else ""


class ToolClient(ServerEnv):
    """An episode of Weather or Movie, whose actions are tool calls."""

    @staticmethod
    def parse_action(reply: str) -> str:
        return safe_call(replies.parse_action(reply))

    def create_body(self, task: int) -> dict[str, Any]:
        return {"id": task}

    def step(self, action: str) -> tuple[str, float, bool]:
        tool, separator, literal = safe_call(action).partition(" with Action Input: ")
        if not tool:
            return react.NO_ACTION, 0.0, False
        # The server ends the episode on this word even inside an argument, such as a film's title.
        literal = re.sub("(?<=[fF])inish", r"\\x69nish", literal)
        observation, reward, done = super().step(f"Action: {tool}{separator}{literal}")
        if _UPSTREAM_FAILURE.match(observation):
            raise ServiceError(f"The server could not reach its data source: {observation:.200}")
        return observation, reward, done


class ToolSuite(ServerSuite):
    """What the suites of Weather and Movie share."""

    briefing = BRIEFING
    count = 0

    def make(self) -> ToolClient:
        return ToolClient(self.server, task_key="id")

    def tasks(self, split: str) -> list[int]:
        return split_of(range(self.count), split, test=20, validation=20)

    def task(self, name: str, source: Path | None = None) -> int:
        return numbered_task(name, self.count)


class WeatherSuite(ToolSuite):
    """Weather's tasks and tools."""

    guide = WEATHER_GUIDE
    count = 343


class MovieSuite(ToolSuite):
    """Movie's tasks and tools."""

    guide = MOVIE_GUIDE
    count = 238
