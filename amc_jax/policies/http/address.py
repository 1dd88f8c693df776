"""Where requests go, and the key that they carry. Azure has conventions of its own."""

import dataclasses
import os
import re
import urllib.parse

from amc_jax.errors import require
from amc_jax.policies.settings import PolicySettings
from amc_jax.util import api_keys

_OPENAI = "https://api.openai.com/v1"
_OPENAI_KEY, _NO_KEY = "OPENAI_API_KEY", "NO_KEY"
_AZURE_HOST = re.compile(r"\.(?:openai|cognitiveservices|services\.ai)\.azure\.(?:com|us|cn)$")
_AZURE_KEYS = ("AZURE_OPENAI_AD_TOKEN", "AZURE_OPENAI_API_KEY")


def base_url(settings: PolicySettings) -> str:
    has_key = os.environ.get(settings.api_key_env or _OPENAI_KEY)
    azure = None if has_key else os.environ.get("AZURE_OPENAI_ENDPOINT")
    return settings.base_url or os.environ.get("OPENAI_BASE_URL") or azure or _OPENAI


def beside(policy: PolicySettings, other: PolicySettings) -> PolicySettings:
    """Returns the settings of a run's second model, which gets only a key meant for its server."""

    def server(url: str) -> tuple[str, str]:
        return urllib.parse.urlsplit(url.lower())[:2]

    if other.api_key_env or other == policy:
        return other
    own, is_served = base_url(other), not (policy.is_scripted or policy.function or policy.local)
    if is_served and server(own) == server(base_url(policy)):
        return dataclasses.replace(other, api_key_env=policy.api_key_env)
    usual = base_url(PolicySettings()), os.environ.get("AZURE_OPENAI_ENDPOINT", "")
    is_usual = server(own) in map(server, usual)
    return other if is_usual else dataclasses.replace(other, api_key_env=_NO_KEY)


@dataclasses.dataclass(frozen=True)
class Address:
    """The address of a chat server, with the key for it.

    Attributes:
      base: What `chat/completions` is joined to.
      key_name: The environment variable that the key is from.
      key_header: "Authorization", or "api-key" for Azure.
    """

    base: str
    query: str
    key_name: str
    key: str = dataclasses.field(repr=False)
    key_header: str

    @classmethod
    def of(cls, settings: PolicySettings) -> "Address":
        given = base_url(settings)
        url = urllib.parse.urlsplit(given)
        path, query = url.path.rstrip("/").removesuffix("/chat/completions"), url.query
        key_name, header = settings.api_key_env or _OPENAI_KEY, "Authorization"
        if _is_azure(given):
            if key_name == _OPENAI_KEY:
                key_name = next(filter(os.environ.get, (*_AZURE_KEYS, key_name)), _AZURE_KEYS[1])
            path, query = _azure_route(path, query, settings.model)
            # The v1 route also takes an Entra token, which only works as a bearer.
            is_token = key_name == _AZURE_KEYS[0] or os.environ.get(key_name, "").startswith("eyJ")
            header = "Authorization" if is_token else "api-key"
        key, fix = os.environ.get(key_name, "").strip(), f"Run `export {key_name}=...`"
        if key_name == _NO_KEY:
            key, key_name = "", "this model's api_key_env, without which it gets no key"
            fix = f"Set {key_name}"
        require(
            key or not (url.hostname == "api.openai.com" or _AZURE_HOST.search(url.hostname or "")),
            f"{settings.model} needs an API key. {fix}, or name your own "
            "server with --config.policy.base_url=URL, or try --config.policy.model=scripted.",
        )
        require(
            key.isascii() and key.isprintable(),
            f"{key_name} holds characters that no key has. Export it again.",
        )
        api_keys.protect(key)
        return cls(url._replace(path=path, query="").geturl(), query, key_name, key, header)


def _is_azure(url: str) -> bool:
    parts = urllib.parse.urlsplit(url)
    return bool(
        _AZURE_HOST.search(parts.hostname or "")
        or "/openai/deployments/" in parts.path
        or "api-version=" in parts.query
        or url.rstrip("/") == os.environ.get("AZURE_OPENAI_ENDPOINT", "").rstrip("/")
    )


def _azure_route(path: str, query: str, deployment: str) -> tuple[str, str]:
    """Returns Azure's path and query.

    With an API version, the deployment is in the path. Without one, the v1 route serves.
    """
    if path.endswith("/v1"):
        return path, query
    if not query and (version := os.environ.get("OPENAI_API_VERSION")):
        query = urllib.parse.urlencode({"api-version": version})
    if path in ("", "/openai"):
        return (
            f"/openai/deployments/{urllib.parse.quote(deployment)}" if query else "/openai/v1"
        ), query
    require(query, "This Azure address needs ?api-version=..., or `export OPENAI_API_VERSION=...`.")
    return path, query
