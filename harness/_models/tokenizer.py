"""Tokenizers, loaded without the checkpoints' remote code, and the special tokens that a decode depends on."""

from typing import Any

from .._api.errors import UsageError, describe
from .checkpoint import Checkpoint

_END_OF_TEXT = ("<|endoftext|>", "<|end_of_text|>")
_END_OF_TURN = ("<|eot_id|>", "<|im_end|>", "<|role_end|>")
STOP_TOKENS = (*_END_OF_TEXT, *_END_OF_TURN)
_MASKS = ("<|mdm_mask|>", "<|mask|>", "<|MASK|>")


def load_tokenizer(checkpoint: Checkpoint, autoregressive: bool) -> Any:
    import transformers

    folder = checkpoint.folder
    declared = checkpoint.json("tokenizer_config.json").get("tokenizer_class", "")
    fast, slow = (folder / "tokenizer.json").is_file(), (folder / "vocab.json").is_file()
    if not (fast or (slow and (folder / "merges.txt").is_file()) or (folder / "tokenizer.model").is_file()):
        raise UsageError(f"{folder} has no tokenizer: it needs tokenizer.json, or vocab.json with merges.txt")
    if autoregressive:
        loader = transformers.AutoTokenizer
    elif fast and not str(declared).startswith(("Qwen2", "Dream")):
        loader = transformers.PreTrainedTokenizerFast
    else:  # Dream's own class is remote code, and splits text as Qwen2's does.
        loader = transformers.Qwen2Tokenizer
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()  # It warns that the class differs from the declared one.
    try:
        return loader.from_pretrained(folder, trust_remote_code=False, local_files_only=True)
    except Exception as error:  # `tokenizers` raises plain Exception.
        raise UsageError(f"cannot load the tokenizer in {folder}: {describe(error)}") from None
    finally:
        transformers.logging.set_verbosity(verbosity)


def stop_ids(checkpoint: Checkpoint, tokenizer: Any) -> list[int]:
    """Every token that ends an answer, with end-of-text first."""
    added = tokenizer.get_added_vocab()
    ids = [*(added.get(name) for name in _END_OF_TEXT), tokenizer.eos_token_id]
    for file in ("config.json", "generation_config.json"):
        declared = checkpoint.json(file).get("eos_token_id")
        ids += declared if isinstance(declared, list) else [declared]
    ids += [added.get(name) for name in _END_OF_TURN]
    found = list(dict.fromkeys(token for token in ids if isinstance(token, int)))
    if not found:
        raise UsageError(f"{checkpoint.folder} names no end-of-text token; add eos_token_id to config.json")
    return found


def mask_id(checkpoint: Checkpoint, tokenizer: Any, vocab_size: int) -> int:
    added = tokenizer.get_added_vocab()
    declared = checkpoint.json("config.json").get("mask_token_id")
    for token in (declared, *(added.get(name) for name in _MASKS), tokenizer.mask_token_id):
        if isinstance(token, int) and 0 <= token < vocab_size:
            return token
        if token is not None:
            raise UsageError(f"{checkpoint.folder}: mask_token_id {token!r} is not in the vocabulary of {vocab_size}")
    raise UsageError(f"{checkpoint.folder} names no mask token; add mask_token_id to config.json")
