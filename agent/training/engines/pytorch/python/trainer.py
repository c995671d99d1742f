"""The engine's four calls. Adapters arrive with each one, and only gradients go back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Callable, Literal

import torch
from torch import Tensor, nn

from decoder import Decoder
from processor import choose_device, describe, versions
from weights import StoredTensor, Weights

NO_LABEL = -100


@dataclass(frozen=True)
class Setup:
    """The first frame. The agent has already checked the model's files against each other."""

    model: dict[str, Any]
    processor: str
    threads: int | None
    weight_bits: int


@dataclass(frozen=True)
class Request:
    """Its data is the tokens, then `layers` adapters, then the values at the cut."""

    call: Literal["forward", "backward", "finish", "loss"]
    rank: int
    alpha: float
    layers: int
    rows: int
    tokens: int


def _bytes_of(array: Tensor) -> bytearray:
    """Without NumPy, whose version a vendor's torch may not suit."""
    data = bytearray(4 * array.numel())
    torch.frombuffer(data, dtype=torch.float32).copy_(array.detach().flatten())
    return data


class Trainer:
    def __init__(self, setup: Setup, progressed: Callable[[], None]) -> None:
        if setup.threads is not None:
            torch.set_num_threads(setup.threads)
        self._device, why_no_gpu = choose_device(setup.processor)
        # Before any weight is loaded, so that free memory is all that the model may take.
        self.hardware = {**describe(self._device, why_no_gpu), "versions": versions(self._device)}
        self._weights = Weights(self._device, torch.bfloat16 if setup.weight_bits == 16 else torch.float32)
        self._decoder = Decoder(setup.model, self._weights)
        self._targets = setup.model["targets"]
        self._model_layers = len(setup.model["layerNames"])
        self._progressed = progressed
        # The last `forward` call's output and adapter, with the graph between them.
        self._kept: tuple[Tensor, list[Tensor]] | None = None

    def hold(self, tensors: dict[str, StoredTensor]) -> None:
        self._weights.hold(tensors, self._progressed)

    def run(self, request: Request, data: bytearray) -> tuple[dict[str, object], list[bytearray]]:
        count = request.rows * request.tokens
        words = torch.frombuffer(data, dtype=torch.int32).to(self._device)
        ids = words[:count].view(request.rows, request.tokens).long()
        length = request.rank * sum(target["inputs"] + target["outputs"] for target in self._targets)
        sizes = [length] * request.layers + [len(words) - count - length * request.layers]
        # Cloned, because a kernel's rounding may depend on where in memory an array starts.
        *adapter, values = (
            array.clone().requires_grad_() for array in words[count:].view(torch.float32).split_with_sizes(sizes)
        )

        loss = 0.0
        if request.call == "forward":
            self._kept = None
            output = self._run_layers(request, 0, adapter, self._decoder.embed(ids))
            self._kept = output, adapter
            arrays = [output]
        elif request.call == "backward":
            arrays = self._backward(values)
        else:
            with torch.set_grad_enabled(request.call == "finish"):
                mean = self._loss(request, adapter, values, ids)
            arrays = list(torch.autograd.grad(mean, [values, *adapter])) if request.call == "finish" else []
            loss = mean.item()
        header = {"loss": loss if math.isfinite(loss) else None, "lengths": [array.numel() for array in arrays]}
        return dict(header), [_bytes_of(array) for array in arrays]

    def _backward(self, slope: Tensor) -> list[Tensor]:
        if self._kept is None:
            raise RuntimeError("backward has no forward before it")
        (output, adapter), self._kept = self._kept, None
        return list(torch.autograd.grad(output, adapter, slope.view_as(output).to(output.dtype))) if adapter else []

    def _loss(self, request: Request, adapter: list[Tensor], values: Tensor, labels: Tensor) -> Tensor:
        hidden = values.view(request.rows, request.tokens, -1).to(self._weights.dtype)
        hidden = self._run_layers(request, self._model_layers - len(adapter), adapter, hidden)
        logits = self._decoder.logits(hidden).float()
        return nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten(), ignore_index=NO_LABEL)

    def _run_layers(self, request: Request, first_layer: int, adapter: list[Tensor], hidden: Tensor) -> Tensor:
        rank = request.rank
        sizes = [rank * target[side] for target in self._targets for side in ("inputs", "outputs")]
        for index, values in enumerate(adapter, first_layer):
            matrices = iter(values.split_with_sizes(sizes))
            lora = {
                target["module"]: (next(matrices).view(rank, -1), next(matrices).view(-1, rank))
                for target in self._targets
            }
            hidden = self._decoder.run_layer(index, hidden, lora, request.alpha / rank)
            self._progressed()
            if hidden.requires_grad:
                hidden.register_hook(lambda _: self._progressed())  # type: ignore[no-untyped-call]
        return hidden
