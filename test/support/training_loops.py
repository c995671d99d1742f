"""Training as `transformers` and `peft` do it, with none of the engines' code.

Each line of input is a function's name and its arguments as JSON, and each line of output is its result. An adapter
goes in as a `peft` folder, and comes out as one list of weights for each layer.
"""

import json
import re
import sys
import tempfile
from itertools import chain
from typing import Any

import torch
from peft import PeftModel
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerBase, Trainer, TrainingArguments

Row = dict[str, list[int]]
NO_LABEL = -100


def load(folder: str, adapter: str) -> PeftModel:
    base = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    model = PeftModel.from_pretrained(base, adapter, is_trainable=True)
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0
    return model.eval()


def layers_of(model: PeftModel) -> list[list[torch.nn.Parameter]]:
    layers: dict[str, list[torch.nn.Parameter]] = {}
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            layers.setdefault(re.findall(r"\.(\d+)\.", name)[0], []).append(parameter)
    return list(layers.values())


def weights_of(model: PeftModel) -> list[list[float]]:
    return [torch.cat([each.flatten() for each in layer]).tolist() for layer in layers_of(model)]


def chat_row(tokenizer: PreTrainedTokenizerBase, messages: list[dict[str, str]]) -> Row:
    """A conversation with one answer, which counts with all that the template writes after it."""
    prompt = tokenizer.apply_chat_template(messages[:-1], add_generation_prompt=True)["input_ids"]
    ids = tokenizer.apply_chat_template(messages)["input_ids"]
    return {"input_ids": ids, "labels": [NO_LABEL] * len(prompt) + ids[len(prompt) :]}


def pad(rows: list[Row]) -> dict[str, torch.Tensor]:
    width = max(len(row["input_ids"]) for row in rows)
    fillers = {"input_ids": 0, "labels": NO_LABEL}
    return {
        key: torch.tensor([row[key] + [filler] * (width - len(row[key])) for row in rows])
        for key, filler in fillers.items()
    }


def with_trainer(folder: str, adapter: str, job: dict[str, Any], chats: list[list[dict[str, str]]]) -> object:
    """`chats` are in the order in which they are trained on."""
    tokenizer = AutoTokenizer.from_pretrained(folder)
    with tempfile.TemporaryDirectory() as output:
        arguments = TrainingArguments(
            output,
            max_steps=job["steps"],
            per_device_train_batch_size=job["batch"],
            gradient_accumulation_steps=job["accumulation"],
            learning_rate=job["learningRate"],
            warmup_steps=job["warmupSteps"],
            lr_scheduler_type=job["schedule"],
            max_grad_norm=job["maxGradientNorm"],
            weight_decay=0.01,
            optim="adamw_torch",
            train_sampling_strategy="sequential",
            logging_steps=1,
            save_strategy="no",
            report_to=[],
            disable_tqdm=True,
            use_cpu=True,
        )
        rows: Any = [chat_row(tokenizer, messages) for messages in chats]
        trainer = Trainer(load(folder, adapter), arguments, data_collator=pad, train_dataset=rows)
        trainer.train()
    steps = [entry for entry in trainer.state.log_history if "loss" in entry]
    return {
        "losses": [entry["loss"] for entry in steps],
        "norms": [entry["grad_norm"] for entry in steps],
        "layers": weights_of(trainer.model),
    }


def with_rounds(folder: str, adapter: str, job: dict[str, Any], devices: list[dict[str, Any]]) -> object:
    """Each device has a `weight`, the `fromLayer` at which its shared layers begin, and one of `rows` for each step."""
    models = [load(folder, adapter) for _ in devices]
    layers = [layers_of(model) for model in models]
    optimisers = [torch.optim.AdamW(chain(*own), lr=job["learningRate"]) for own in layers]
    losses: list[list[float]] = [[] for _ in devices]
    for step in range(1, job["steps"] + 1):
        for device, model, optimiser, own_losses in zip(devices, models, optimisers, losses, strict=True):
            loss = model(**pad([device["rows"][step - 1]])).loss
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            own_losses.append(loss.item())
        if step % job["roundEverySteps"] == 0 or step == job["steps"]:
            for index in range(len(layers[0])):
                sharers = [at for at, device in enumerate(devices) if device["fromLayer"] <= index]
                average([layers[at][index] for at in sharers], [devices[at]["weight"] for at in sharers])
    return [{"losses": own, "layers": weights_of(model)} for own, model in zip(losses, models, strict=True)]


@torch.no_grad()
def average(layers: list[list[torch.nn.Parameter]], weights: list[float]) -> None:
    for copies in zip(*layers, strict=True):
        mean = torch.stack([weight * copy for weight, copy in zip(weights, copies, strict=True)]).sum(0) / sum(weights)
        for copy in copies:
            copy.copy_(mean)


if __name__ == "__main__":
    torch.set_num_threads(1)
    replies, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(globals()[name](**arguments)), file=replies, flush=True)
