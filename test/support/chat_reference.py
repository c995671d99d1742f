"""Prints the tokens and the assistant's mask that transformers gives for conversations.

Reads {"folder", "templates", "conversations"} as JSON. A template of null is the tokenizer's own. Prints, for each
template and conversation, {"ids", "counted"}, or null where the template refuses it.
"""

import json
import sys
from typing import Any

from jinja2 import TemplateError
from transformers import AutoTokenizer, PreTrainedTokenizerBase


def tokens(
    tokenizer: PreTrainedTokenizerBase, template: str | None, messages: list[Any], tools: list[Any] | None
) -> dict[str, Any]:
    render: Any = tokenizer.apply_chat_template

    def apply(first: list[Any], **options: bool) -> dict[str, list[int]]:
        return dict(render(first, tools=tools, chat_template=template, return_dict=True, **options))

    ids = apply(messages)["input_ids"]
    if "endgeneration" in str(template or tokenizer.chat_template):
        mask = apply(messages, return_assistant_tokens_mask=True)["assistant_masks"]
        return {"ids": ids, "counted": [bool(each) for each in mask]}
    # With no markers, an answer is what it adds to the prompt for it.
    counted = [False] * len(ids)
    for index, message in enumerate(messages):
        if message["role"] == "assistant":
            start = len(apply(messages[:index], add_generation_prompt=True)["input_ids"])
            end = len(apply(messages[: index + 1])["input_ids"])
            counted[start:end] = [True] * (end - start)
    return {"ids": ids, "counted": counted}


def main() -> None:
    task = json.loads(sys.stdin.buffer.read())
    tokenizer: Any = AutoTokenizer.from_pretrained(task["folder"])

    def answer(template: str | None, conversation: dict[str, Any]) -> dict[str, Any] | None:
        try:
            return tokens(tokenizer, template, conversation["messages"], conversation.get("tools"))
        except TemplateError:
            return None

    json.dump([[answer(each, one) for one in task["conversations"]] for each in task["templates"]], sys.stdout)


if __name__ == "__main__":
    main()
