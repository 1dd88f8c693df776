"""Where requests go, and the key that they carry. Azure has conventions of its own."""

import dataclasses
import os
import re
import urllib.parse

from amc_jax.errors import require
from amc_jax.policies.settings import PolicySettings
from amc_jax.util import api_keys

_OPENAI = "https://api.openai.com/v1"
_AZURE_HOST = re.compile(r"\.(?:openai|cognitiveservices|services\.ai)\.azure\.(?:com|us|cn)$")
_AZURE_KEYS = ("AZURE_OPENAI_AD_TOKEN", "AZURE_OPENAI_API_KEY")


def base_url(settings: PolicySettings) -> str:
    azure = (
        None if os.environ.get(settings.api_key_env) else os.environ.get("AZURE_OPENAI_ENDPOINT")
    )
    return settings.base_url or os.environ.get("OPENAI_BASE_URL") or azure or _OPENAI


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
        key_name, header = settings.api_key_env, "Authorization"
        if _is_azure(given):
            if key_name == PolicySettings.api_key_env:
                key_name = next(filter(os.environ.get, (*_AZURE_KEYS, key_name)), _AZURE_KEYS[1])
            path, query = _azure_route(path, query, settings.model)
            # The v1 route also takes an Entra token, which only works as a bearer.
            is_token = key_name == _AZURE_KEYS[0] or os.environ.get(key_name, "").startswith("eyJ")
            header = "Authorization" if is_token else "api-key"
        key = os.environ.get(key_name, "").strip()
        require(
            key or not (url.hostname == "api.openai.com" or _AZURE_HOST.search(url.hostname or "")),
            f"{settings.model} needs an API key. Run `export {key_name}=...`, or name your own "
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
    """With an API version, the deployment is in the path. Without one, the v1 route serves."""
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
