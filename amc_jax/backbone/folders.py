"""A Hugging Face model's folder, local or from the hub, and the tokenizer in it."""

import contextlib
import hashlib
import json
import re
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from amc_jax.backbone.spec import Spec
from amc_jax.backbone.stored import weight_files
from amc_jax.errors import InputError, require
from amc_jax.util import files

_WEIGHTS = "model*.safetensors"
_TOKENIZER_FILES = (
    "tokenizer*.*",
    "chat_template.*",
    "additional_chat_templates/*.jinja",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
)
_OF_NO_FILE = hashlib.sha256().hexdigest()[:16]
_SAMPLES, _SAMPLE_BYTES = 16, 4096  # Of each tensor.


def find_backbone(
    name: str, config_only: bool = False, revision: str | None = None, key: str = "value.backbone"
) -> Path:
    """A local folder, or the cached download of a hub id. `config_only` leaves out the weights."""
    folder = Path(name).expanduser()
    if folder.is_dir():
        require(
            (folder / "config.json").exists(),
            f"The backbone folder {name} has no config.json. Use a Hugging Face model folder.",
        )
        return folder
    fix = f"Name a Hugging Face folder or hub id with --config.{key}=..."
    require(
        folder.suffix.lower() != ".gguf",
        f"The backbone {name} is a GGUF file. Convert it with transformers: load the model and "
        "its tokenizer with `from_pretrained(FOLDER, gguf_file=FILE)`, then save both.",
    )
    require(not folder.is_file(), f"The backbone {name} is a file, not a folder. {fix}")
    missing = f"The backbone folder {name} does not exist"
    require(re.fullmatch(r"\w[\w.-]*/[\w.-]+", name), f"{missing}. {fix}")
    import huggingface_hub

    patterns = ["*.json", "*.txt", "*.model", "*.jinja"]
    if not config_only:
        patterns.append(_WEIGHTS)
    try:
        return Path(
            huggingface_hub.snapshot_download(
                name, revision=revision, allow_patterns=patterns, ignore_patterns=["*/*"]
            )
        )
    except Exception as error:
        # Offline, the hub's client refuses a cache that lacks any file, even one that nobody reads.
        config = huggingface_hub.try_to_load_from_cache(name, "config.json", revision=revision)
        if isinstance(config, str) and (config_only or any(Path(config).parent.glob(_WEIGHTS))):
            return Path(config).parent
        pinned = f" --revision {revision}" if revision else ""
        raise InputError(
            f"{missing}, and the hub did not give it ({type(error).__name__}). Run `hf auth login` "
            f"if it is gated, then `hf download {name}{pinned}`. Or: {fix}"
        ) from None


def holds_a_model(folder: Path) -> bool:
    """Returns whether it is a whole model's. Some trainers put its config beside an adapter too."""
    has_weights = any(not path.name.startswith("adapter") for path in folder.glob("*.safetensors"))
    is_adapter = (folder / "adapter_config.json").exists() and not has_weights
    return (folder / "config.json").exists() and not is_adapter


def revision_of(name: str, folder: Path) -> str | None:
    """The hub commit that `find_backbone(name)` gave, which its cache names the folder after."""
    return None if Path(name).expanduser().is_dir() else folder.name


def local_digest(name: str, folder: Path) -> str | None:
    """What tells a local backbone from one that replaces it. The hub has commits for that."""
    return None if revision_of(name, folder) else weights_digest(folder)


def require_unchanged(folder: Path, digest: str | None) -> None:
    require(
        digest in (None, _OF_NO_FILE) or digest == weights_digest(folder),
        f"The weights in {folder} are not those that this model was trained on. Put those back, "
        "or train again.",
    )


def weights_digest(folder: Path) -> str:
    """Returns a digest of samples from every tensor, which takes under a second for any model."""
    digest = hashlib.sha256()
    paths = set(folder.glob(_WEIGHTS))
    with contextlib.suppress(InputError, OSError):
        paths |= set(filter(Path.exists, weight_files(folder)))
    for path in sorted(paths):
        # A damaged file is named when it is loaded.
        with contextlib.suppress(ValueError, KeyError, TypeError), path.open("rb") as file:
            header = file.read(min(int.from_bytes(file.read(8), "little"), 2**27))
            tensors = {k: v for k, v in json.loads(header).items() if k != "__metadata__"}
            for name in sorted(tensors):
                start, end = tensors[name]["data_offsets"]
                for at in range(start, end, max(_SAMPLE_BYTES, (end - start) // _SAMPLES)):
                    file.seek(8 + len(header) + at)
                    digest.update(file.read(min(_SAMPLE_BYTES, end - at)))
    return digest.hexdigest()[:16]


def read_tokenizer(folder: Path, spec: Spec) -> tuple[Tokenizer, Any]:
    """Returns a copy to set as needed, and transformers' own, which has the chat template."""
    from transformers import AutoTokenizer

    problem, fix = f"{folder} has no usable tokenizer", "Save one there with `save_pretrained`."
    try:
        theirs = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
        tokenizer = Tokenizer.from_str(theirs.backend_tokenizer.to_str())
    except Exception as error:
        raise InputError(f"{problem} ({error!s:.200}). {fix}") from None
    if _lost_its_bytes(tokenizer, folder / "tokenizer.json"):
        tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    # With no files to read, transformers can hand back a tokenizer of special tokens alone.
    require(tokenizer.get_vocab_size() > 8, f"{problem}. {fix}")
    require(
        tokenizer.get_vocab_size() <= spec.vocab,
        f"The tokenizer in {folder} has more tokens than the model has embeddings.",
    )
    tokenizer.no_truncation()
    tokenizer.no_padding()
    return tokenizer, theirs


def copy_tokenizer(source: Path, target: Path) -> None:
    """Copies a tokenizer, with its chat templates."""
    for path in (path for pattern in _TOKENIZER_FILES for path in source.glob(pattern)):
        files.write_atomically(target / path.relative_to(source), path.read_bytes())


def _lost_its_bytes(built: Tokenizer, path: Path) -> bool:
    """Some releases of transformers build Llama 2's kind of tokenizer, which drops these spaces."""

    def splits_into_bytes(description: str | bytes) -> bool:
        return "ByteLevel" in json.dumps(json.loads(description).get("pre_tokenizer"))

    is_right = not path.exists() or splits_into_bytes(built.to_str())
    return not is_right and splits_into_bytes(path.read_bytes())
