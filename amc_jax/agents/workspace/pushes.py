"""Makes every push from a copied repository fail, while fetching still works."""

import os
import re
import string
from collections.abc import Mapping

from amc_jax.agents.workspace import git
from amc_jax.errors import require

_NOWHERE = "/dev/null/a-copy-does-not-push/"
_URL_CHARACTERS = string.ascii_letters + string.digits + string.punctuation
# Git reads this flag just before it sends a pack, to any address, and stops as it is no boolean.
_FLAG, _NO_BOOLEAN = "push.negotiate", "a-copy-does-not-push"


def forbidding(variables: Mapping[str, str]) -> dict[str, str]:
    """Returns an environment in which no repository can push, even one that is cloned later."""
    count = int(variables.get("GIT_CONFIG_COUNT") or 0)
    rule = {"COUNT": str(count + 1), f"KEY_{count}": _FLAG, f"VALUE_{count}": _NO_BOOLEAN}
    return {**variables, **{f"GIT_CONFIG_{name}": setting for name, setting in rule.items()}}


def forbid(original: str, copy: str, folder: str) -> None:
    """Has git rewrite the address of any push to one that cannot exist.

    `folder` holds a repository's data, or a worktree's. The empty prefix covers remotes, paths and
    tracking branches alike. Git prefers a longer prefix, and a remote's `pushurl`.
    """
    data = os.path.join(copy, folder)

    def ask(*arguments: str) -> str:
        return git.run(data, "--git-dir=.", *arguments)

    def configured(pattern: str) -> list[tuple[str, str]]:
        entries = ask("config", "-z", "--get-regexp", pattern).split("\0")[:-1]
        pairs = (entry.partition("\n")[::2] for entry in entries)
        return [(key, value) for key, value in pairs if _NOWHERE not in key + value]

    if not (common := ask("rev-parse", "--git-common-dir")):  # Git is missing, or cannot use it.
        return
    ask("config", "--local", "--replace-all", _FLAG, _NO_BOOLEAN)  # `send-pack` rewrites nothing.
    for key, _ in configured(r"^(remote\..*\.pushurl|url\..*\.pushinsteadof)$"):
        ask("config", "--local", "--unset-all", key)
    for remote in ask("remote").splitlines():
        ask("config", "--local", f"remote.{remote}.pushurl", _NOWHERE)
    # What is left comes from files that are not ours to change.
    rules = [("insteadOf", url) for _, url in configured(r"^remote\..*\.pushurl$")]
    prefixes = [prefix for _, prefix in configured(r"^url\..*\.pushinsteadof$")]
    longer = [prefix + character for prefix in prefixes for character in _URL_CHARACTERS]
    rules += [("pushInsteadOf", prefix) for prefix in ["", *longer]]
    lines = "".join(f"\t{key} = {_quoted(value)}\n" for key, value in rules)
    # No longer prefix matches a whole address, but git first looks for a remote of that name.
    for address in (prefix for prefix in prefixes if prefix[-1:] not in "/:"):
        lines += f"[remote {_quoted(address)}]\n\turl = {_quoted(address)}\n"
        lines += f"\tpushurl = {_NOWHERE}\n\tskipFetchAll = true\n"
    with open(os.path.join(data, common, "config"), "ab") as settings:
        settings.write(os.fsencode(f'\n[url "{_NOWHERE}"]\n{lines}'))
    for name, url in re.findall(r"(?m)^(\S+)\t(.*) \(push\)$", ask("remote", "--verbose")):
        require(
            url.startswith(_NOWHERE),
            f"A copy of {os.path.join(original, folder)} could push to its remote {name}. Take "
            "the rule that rewrites that remote's address out of git's settings.",
        )


def _quoted(value: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", value).replace("\n", "\\n") + '"'
