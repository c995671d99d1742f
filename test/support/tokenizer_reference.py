"""Saves small tokenizers in each family's style, and prints the tokens that AutoTokenizer gives with them.

Reads {"folder", "corpus", "texts", "models"} as JSON. `models` are further folders to ask. Prints the tokens by folder.
"""

import json
import sys
from pathlib import Path
from typing import Any

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors, trainers
from transformers import AutoTokenizer

Splitter = pre_tokenizers.PreTokenizer

LLAMA3_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*"
    r"|\s*[\r\n]+|\s+(?!\S)|\s+"
)
SPECIAL = ["<unk>", "<s>", "</s>", "<|endoftext|>", "<pad>", "<bos>", "<eos>", "<mask>"]
BYTES = [f"<0x{byte:02X}>" for byte in range(256)]
ADDED = [
    AddedToken("<ask>", special=True),
    AddedToken("<left>", lstrip=True, special=True),
    AddedToken("<right>", rstrip=True, special=True),
    AddedToken("mill", single_word=True),
    AddedToken("two words"),
]


def byte_level(corpus: list[str], *before: Splitter, use_regex: bool = True, prefix: bool = False) -> Tokenizer:
    tokenizer = Tokenizer(models.BPE())
    # Merges that are learnt across words make a wrong split show.
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=900, special_tokens=SPECIAL, initial_alphabet=alphabet, max_token_length=8, show_progress=False
    )
    tokenizer.train_from_iterator(corpus, trainer)
    last = pre_tokenizers.ByteLevel(add_prefix_space=prefix, use_regex=use_regex)
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*before, last])
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def sentence_piece(corpus: list[str], prepends: bool, pre_tokenizer: Splitter | None = None) -> Tokenizer:
    tokenizer = Tokenizer(models.BPE(unk_token="<unk>", fuse_unk=True, byte_fallback=True))
    spaces = normalizers.Replace(" ", "▁")
    tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), spaces] if prepends else [spaces])
    trainer = trainers.BpeTrainer(
        vocab_size=600, special_tokens=SPECIAL + BYTES, limit_alphabet=50, max_token_length=6, show_progress=False
    )
    tokenizer.train_from_iterator(corpus, trainer)
    saved = json.loads(tokenizer.to_str())
    saved["added_tokens"] = saved["added_tokens"][: len(SPECIAL)]
    tokenizer = Tokenizer.from_str(json.dumps(saved))
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    tokenizer.decoder = decoders.Sequence([*steps, decoders.Strip(" ", 1 if prepends else 0)])
    if pre_tokenizer:
        tokenizer.normalizer = None
        tokenizer.pre_tokenizer = pre_tokenizer
    return with_start(tokenizer)


def unigram(corpus: list[str]) -> Tokenizer:
    tokenizer = Tokenizer(models.Unigram())
    tokenizer.normalizer = normalizers.NFKC()
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    trainer = trainers.UnigramTrainer(vocab_size=150, special_tokens=SPECIAL, unk_token="<unk>", show_progress=False)
    tokenizer.train_from_iterator(corpus, trainer)
    return tokenizer


def with_start(tokenizer: Tokenizer) -> Tokenizer:
    template = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 1)])
    is_byte_level = "ByteLevel" in str(tokenizer.pre_tokenizer)
    tokenizer.post_processor = processors.Sequence([processors.ByteLevel(), template]) if is_byte_level else template
    return tokenizer


def styles(corpus: list[str]) -> dict[str, tuple[str, dict[str, Any], Tokenizer]]:
    """By name: the model's type, its tokenizer_config.json, and its tokenizer.json."""
    as_saved = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "</s>"}
    gpt2 = {"tokenizer_class": "GPT2Tokenizer"}
    llama = {"tokenizer_class": "LlamaTokenizer"}
    digits = pre_tokenizers.Digits(individual_digits=True)
    llama3 = pre_tokenizers.Split(Regex(LLAMA3_WORDS), "isolated")
    merging = [
        pre_tokenizers.Split(",", "merged_with_previous"),
        pre_tokenizers.Split("\n", "merged_with_next"),
        pre_tokenizers.Punctuation("contiguous"),
        pre_tokenizers.Digits(),
    ]
    return {
        "gpt2": ("gpt2", {}, byte_level(corpus)),
        "gpt2-prefix": ("gpt2", {**gpt2, "add_prefix_space": True}, byte_level(corpus, prefix=True)),
        "gpt2-older-files": ("gpt2", {**gpt2, "add_bos_token": True}, byte_level(corpus)),
        "smollm": ("llama", gpt2, byte_level(corpus, digits)),
        "smollm-as-saved": ("llama", as_saved, byte_level(corpus, digits)),
        "llama3": ("llama", as_saved, with_start(byte_level(corpus, llama3, use_regex=False))),
        "llama3-mislabelled": ("llama", llama, with_start(byte_level(corpus, llama3, use_regex=False))),
        "llama3-unlabelled": ("llama", {}, byte_level(corpus, llama3, use_regex=False)),
        "tinyllama": ("llama", {**llama, "legacy": False}, sentence_piece(corpus, True)),
        "llama-legacy": ("llama", {**llama, "legacy": True}, sentence_piece(corpus, True)),
        "llama-as-saved": ("llama", as_saved, sentence_piece(corpus, True)),
        "llama-unlabelled": ("llama", {}, sentence_piece(corpus, True)),
        "metaspace": ("llama", as_saved, sentence_piece(corpus, True, pre_tokenizers.Metaspace("▁", "first"))),
        "qwen2": ("qwen2", as_saved, byte_level(corpus)),
        "qwen3": ("qwen3", {"tokenizer_class": "Qwen2Tokenizer"}, byte_level(corpus)),
        "gemma3": ("gemma3_text", {"tokenizer_class": "GemmaTokenizer"}, sentence_piece(corpus, False)),
        "merging": ("llama", as_saved, byte_level(corpus, *merging, use_regex=False)),
        "unigram": ("gpt2", as_saved, unigram(corpus)),
    }


def save(folder: Path, model_type: str, settings: dict[str, Any], tokenizer: Tokenizer) -> None:
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps({"model_type": model_type}))
    if settings:
        (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    if folder.name.endswith("older-files"):
        tokenizer.model.save(str(folder))
        size = tokenizer.get_vocab_size()
        (folder / "added_tokens.json").write_text(json.dumps({"<ask>": size, "two words": size + 1}))
        names = {"eos_token": "<ask>", "additional_special_tokens": ["<pad>"]}
        (folder / "special_tokens_map.json").write_text(json.dumps(names))
    else:
        tokenizer.add_tokens(ADDED)
        tokenizer.save(str(folder / "tokenizer.json"))


def main() -> None:
    task = json.loads(sys.stdin.buffer.read())
    folders = list(task["models"])
    for name, style in styles(task["corpus"]).items():
        folders.append(str(Path(task["folder"]) / name))
        save(Path(folders[-1]), *style)
    answers = {}
    for folder in folders:
        tokenizer: Any = AutoTokenizer.from_pretrained(folder)
        answers[folder] = {
            "ids": tokenizer(task["texts"], add_special_tokens=False).input_ids,
            "start": tokenizer("").input_ids,
        }
        if tokenizer.backend_tokenizer.decoder:
            answers[folder]["decoded"] = [tokenizer.decode(ids) for ids in answers[folder]["ids"]]
    json.dump(answers, sys.stdout)


if __name__ == "__main__":
    main()
