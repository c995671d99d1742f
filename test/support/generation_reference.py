"""What `transformers` and `peft` generate, with none of the engines' code. It is called as `peft_reference.py` is."""

import json
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

import torch
from peft import AutoPeftModelForCausalLM, LoraConfig, get_peft_model
from peft_reference import save_random  # noqa: F401
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig


@cache
def _load(folder: str, dtype: str = "float32") -> Any:  # noqa: ANN401
    """A whole model, or an adapter on the base model that it names."""
    loader: Any = AutoPeftModelForCausalLM if Path(folder, "adapter_config.json").exists() else AutoModelForCausalLM
    return loader.from_pretrained(folder, dtype=getattr(torch, dtype)).eval()


def greedy_ids(folder: str, prompt: list[int], tokens: int, dtype: str = "float32") -> list[int]:
    """Exactly that many: no token ends the text."""
    model = _load(folder, dtype)
    model.generation_config.eos_token_id = None
    ids = torch.tensor([prompt])
    settings = GenerationConfig(do_sample=False, max_new_tokens=tokens)
    output = model.generate(input_ids=ids, attention_mask=torch.ones_like(ids), generation_config=settings)
    return list(output[0, len(prompt) :].tolist())


def greedy_text(folder: str, prompt: str, tokens: int, is_chat: bool) -> str:
    """With the folder's own tokenizer and chat template."""
    tokenizer: Any = AutoTokenizer.from_pretrained(folder)
    if is_chat:
        messages = [{"role": "user", "content": prompt}]
        inputs = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt")
    else:
        inputs = tokenizer(prompt, return_tensors="pt")
    output = _load(folder).generate(
        **inputs, do_sample=False, max_new_tokens=tokens, eos_token_id=tokenizer.eos_token_id
    )
    return str(tokenizer.decode(output[0, inputs["input_ids"].shape[1] :], skip_special_tokens=True))


def mean_loss(folder: str, rows: list[list[int]], labels: list[list[int]]) -> float:
    with torch.no_grad():
        logits = _load(folder)(input_ids=torch.tensor(rows)).logits
    return torch.nn.functional.cross_entropy(logits.flatten(0, 1), torch.tensor(labels).flatten()).item()


def save_lora(base: str, folder: str, settings: dict[str, Any]) -> None:
    """An adapter that `peft` writes itself. Its B is not zero."""
    torch.manual_seed(1)
    config = LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False, **settings)
    get_peft_model(AutoModelForCausalLM.from_pretrained(base, dtype=torch.float32), config).save_pretrained(folder)


def seconds_to_generate(folder: str, prompt: list[int], tokens: int, dtype: str) -> float:
    _load(folder, dtype)
    started = time.perf_counter()
    greedy_ids(folder, prompt, tokens, dtype)
    return time.perf_counter() - started


if __name__ == "__main__":
    torch.set_num_threads(1)
    replies, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(globals()[name](**arguments)), file=replies, flush=True)
