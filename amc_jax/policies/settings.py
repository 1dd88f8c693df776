"""Where replies come from."""

import dataclasses
import json
import re
import urllib.parse
from typing import Any

from amc_jax.errors import require, require_choice

SCRIPTED = "scripted"
LOCAL_OPTIONS = (
    *("temperature", "top_p", "max_tokens", "extra_body", "dtype", "fsdp", "cache_mb"),
    *("max_requests", "input_price", "output_price"),
)
_SAMPLING = ("temperature", "top_p", "max_tokens", "reasoning_effort")
_ACTING = ("model", "function", "skill", *_SAMPLING, "extra_body")
_OFF = "off"


@dataclasses.dataclass(frozen=True)
class PolicySettings:
    """The `policy.*` keys, which `surrogate`, `judge` and `grpo` have too.

    Attributes:
      model: The model's name on its server, or "scripted" for the environment's stand-in.
      base_url: An OpenAI-compatible server. Default: OpenAI.
      function: `module:attribute` or `file.py:attribute` of your own policy, used instead.
      skill: How often a scripted stand-in takes a useful action.
      api_key_env: The environment variable that holds the key. Unless it is set, that is
        OPENAI_API_KEY, or one of Azure's.
      reasoning_effort: Sent as it is, but "off" sends "none" only to a server that takes it.
      extra_body: A JSON object merged into every request.
      share_requests: Particles with the same history ask once, through `n`.
      timeout: Seconds for one request.
      max_requests: The most requests in flight from one process.
      input_price, cached_price, output_price: Dollars per million tokens.
      local: An open-weight model or an adapter on one, to run in this process instead.
      dtype, fsdp, cache_mb: For `local`, as the `value.*` keys are for a value model. Unless it
        is set, the cache takes half of what is free on an accelerator.
    """

    model: str = ""
    base_url: str = ""
    function: str = ""
    skill: float | None = None
    api_key_env: str | None = None
    temperature: float | None = None
    top_p: float | None = None
    max_tokens: int | None = None
    reasoning_effort: str = ""
    extra_body: str = "{}"
    share_requests: bool = True
    timeout: float = 300.0
    retries: int = 8
    max_requests: int = 256
    input_price: float | None = None
    cached_price: float | None = None
    output_price: float | None = None
    local: str = ""
    dtype: str = "auto"
    fsdp: int = 1
    cache_mb: int | None = None

    @classmethod
    def of(cls, **options: Any) -> "PolicySettings":
        """Makes settings from a caller's keywords, which may be numpy's numbers."""
        return cls(**{k: v.item() if hasattr(v, "item") else v for k, v in options.items()})

    def __post_init__(self) -> None:
        check_url(self.base_url, "base_url")
        require(
            not (self.local and (self.base_url or self.function)),
            "local runs a model in this process, so leave base_url and function unset.",
        )
        require_choice("dtype", self.dtype, ("auto", "float32", "bfloat16"))
        require(self.skill is None or 0 <= self.skill <= 1, "skill must be from 0 to 1.")
        require((self.temperature or 0) >= 0, "temperature must not be negative.")
        require(self.top_p is None or 0 < self.top_p <= 1, "top_p must be above 0 and at most 1.")
        for name in ("max_tokens", "timeout", "max_requests", "cache_mb"):
            size = getattr(self, name)
            require(size is None or size > 0, f"{name} must be above 0.")
        for name in ("retries", "fsdp", "input_price", "cached_price", "output_price"):
            require((getattr(self, name) or 0) >= 0, f"{name} must not be negative.")
        require(
            (self.input_price is None) == (self.output_price is None),
            "Give both input_price and output_price, or neither.",
        )
        require(
            self.api_key_env is None
            or (self.api_key_env.isidentifier() and self.api_key_env.isupper()),
            "api_key_env is the name of an environment variable, such as MY_KEY, not the key.",
        )
        try:
            is_object = isinstance(json.loads(self.extra_body), dict)
        except ValueError:
            is_object = False
        require(is_object, 'extra_body must be a JSON object, such as {"top_k": 20}.')

    @property
    def defaults(self) -> dict[str, Any]:
        """The sampling options that we choose. A server may refuse them, unlike the user's."""
        reasoning = {"reasoning_effort": "none"} if self.reasoning_effort == _OFF else {}
        return {"temperature": 1.0, "top_p": 0.95, "max_tokens": 4096} | reasoning

    @property
    def chosen(self) -> dict[str, Any]:
        """The sampling options that the user has set."""
        options = {name: getattr(self, name) for name in _SAMPLING}
        return {name: value for name, value in options.items() if value not in (None, "", _OFF)}

    @property
    def sampling(self) -> dict[str, Any]:
        return self.defaults | self.chosen

    @property
    def acting(self) -> dict[str, Any]:
        """The settings that decide its replies. Addresses, limits and prices may change freely."""
        return {name: getattr(self, name) for name in _ACTING} | self.sampling

    @property
    def is_set(self) -> bool:
        return bool(self.model or self.function or self.local)

    @property
    def is_free(self) -> bool:
        return self.is_scripted or bool(self.local and self.input_price is None)

    @property
    def is_scripted(self) -> bool:
        return self.model == SCRIPTED and not (self.function or self.local)


@dataclasses.dataclass(frozen=True)
class JudgeSettings(PolicySettings):
    """A judge's settings. As in the paper it is greedy, and brief unless it has to think."""

    brief_tokens: int = 10

    @property
    def defaults(self) -> dict[str, Any]:
        thinks = self.reasoning_effort not in ("", "none", _OFF)
        limit = {} if thinks else {"max_tokens": self.brief_tokens}
        return super().defaults | {"temperature": 0.0} | limit


def check_url(url: str, name: str) -> None:
    if url:
        require(
            "@" not in url and re.fullmatch(r"[^?]*(\?api-version=[\w.-]+)?", url),
            f"{name} may hold no password, and no query but api-version. Keys come from the "
            "environment only.",
        )
        require(
            urllib.parse.urlsplit(url).scheme in ("http", "https"),
            f"{name} must start with http:// or https://, unlike {url!r}.",
        )
