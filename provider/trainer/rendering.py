"""From a row to the text that a model sees, and the parts of it that the model learns."""

from __future__ import annotations

import json
import os
import re
from functools import cached_property
from typing import TYPE_CHECKING, Any

from tasks import RefusalError

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase as Tokenizer

Message = dict[str, Any]
THOUGHT = re.compile(r"\s*<think>(.*?)</think>\s*(.*)", re.DOTALL)
MARK = "xyzzy"


def thought_and_answer(message: Message) -> tuple[str, str]:
    parts = message["role"] == "assistant" and THOUGHT.match(message["content"])
    return (parts[1].strip(), parts[2]) if parts else ("", message["content"])


def left_out(what: str) -> RefusalError:
    return RefusalError(f"the model's chat template leaves out {what}")


class Renderer:
    def __init__(self, tokenizer: Tokenizer) -> None:
        self.tokenizer = tokenizer
        self.end: str = tokenizer.eos_token or ""
        self.roles_shown: set[str] = set()

    def render(self, row: dict[str, Any]) -> tuple[str, list[range]]:
        if "messages" not in row:
            prompt = row.get("prompt", "")
            text = prompt + row.get("completion", row.get("text")) + self.end
            return text, [range(len(prompt), len(text))]
        if not self.tokenizer.chat_template:
            raise RefusalError("the model has no chat template. Use prompts or text")
        turns = [self.turn(message) for message in row["messages"]]
        tools = json.loads(row.get("tools", "null"))
        text = self.template(turns, tools)
        self.check_context(turns, tools, text)
        self.check_answers_beside_calls(row["messages"], turns, tools)

        spans = [range(0)]
        for index, message in enumerate(row["messages"]):
            if message["learn"]:
                # Some templates write an earlier turn differently once others follow it.
                before = self.template(turns[:index], tools, asking=True)
                after = self.template(turns[: index + 1], tools)
                start, stop = (
                    len(os.path.commonprefix([text, it])) for it in (before, after)
                )
                start = max(start, spans[-1].stop)
                spans.append(self.span(message, index + 1, text, range(start, stop)))
        return text, spans[1:]

    def template(
        self, turns: list[Message], tools: object = None, *, asking: bool = False
    ) -> str:
        from jinja2 import TemplateError

        if self.needs_parts:
            turns = [
                turn | {"content": [{"type": "text", "text": turn["content"]}]}
                for turn in turns
            ]
        try:
            text = self.tokenizer.apply_chat_template(
                turns, tools=tools, tokenize=False, add_generation_prompt=asking
            )
        except (TemplateError, TypeError) as error:
            raise RefusalError(
                f"it does not fit the model's chat template: {error}"
            ) from error
        return str(text)

    @cached_property
    def needs_parts(self) -> bool:
        """Some templates for models that see take no plain string as content."""
        from jinja2 import TemplateError

        try:
            turns = [{"role": "user", "content": MARK}]
            return MARK not in self.tokenizer.apply_chat_template(turns, tokenize=False)
        except (TemplateError, TypeError):
            return False

    @cached_property
    def reasoning_key(self) -> str | None:
        """Where the template looks for reasoning. Without one, it stays in the text."""
        question = {"role": "user", "content": "?"}
        for key in ("reasoning_content", "thinking", "reasoning"):
            answer = {"role": "assistant", "content": "!", key: MARK}
            if MARK in self.template([question, answer]):
                return key
        return None

    def turn(self, message: Message) -> Message:
        """A message as chat templates take it."""
        turn = {key: value for key, value in message.items() if key != "learn"}
        thought, answer = thought_and_answer(message)
        if thought and self.reasoning_key:
            turn |= {self.reasoning_key: thought, "content": answer}
        if "tool_calls" in message:
            turn["tool_calls"] = [
                {
                    **({"id": call["id"]} if "id" in call else {}),
                    "type": "function",
                    "function": {
                        "name": call["name"],
                        "arguments": json.loads(call["arguments"]),
                    },
                }
                for call in message["tool_calls"]
            ]
        return turn

    def check_context(self, turns: list[Message], tools: object, text: str) -> None:
        """A template says nothing of what it cannot show."""
        if tools and text == self.template(turns):
            raise left_out("`tools`. Choose a model that calls tools")
        # Some templates show no text beside a call, which matters only where there is any.
        roles = [None if "tool_calls" in turn else turn["role"] for turn in turns]
        for role in set(filter(None, roles)) - self.roles_shown:
            marked = [
                turn | {"content": MARK} if its == role else turn
                for turn, its in zip(turns, roles, strict=True)
            ]
            if MARK not in self.template(marked, tools):
                raise left_out(f"{role} messages. Choose another model")
            self.roles_shown.add(role)

    def check_answers_beside_calls(
        self, messages: list[Message], turns: list[Message], tools: object
    ) -> None:
        for index, message in enumerate(messages):
            if "tool_calls" in message and thought_and_answer(message)[1].strip():
                marked = turns[index] | {"content": turns[index]["content"] + MARK}
                chat = [*turns[:index], marked, *turns[index + 1 :]]
                if MARK not in self.template(chat, tools):
                    raise left_out(
                        f"the text beside the tool call of message {index + 1}."
                        " Remove it, or choose another model"
                    )

    def span(self, message: Message, number: int, text: str, likely: range) -> range:
        """Where a message is. It begins no earlier than `likely`, and ends no earlier."""
        thought, answer = thought_and_answer(message)
        calls = message.get("tool_calls", [])
        if not thought and not calls:
            content = message["content"].strip()
            start = max(text.find(content, likely.start), likely.start)
            return range(start, max(likely.stop, start + len(content) + len(self.end)))

        position = text.find(thought, likely.start)
        if position < 0:
            raise left_out(
                f"the reasoning of message {number}. Many keep only the last turn's, so"
                " give earlier ones a `weight` of 0, or use `prompt` and `completion`"
            )
        position += len(thought)
        for call in calls:
            found = text.find(call["name"], position)
            bare = self.template([{"role": "user", "content": "?"}, self.probe(call)])
            if found < 0 or MARK not in bare:
                raise left_out("tool calls. Choose a model that calls tools")
            position = found + len(call["name"])
        if not calls:
            position = max(position, text.find(answer.strip(), position))
        closed = text.find(self.end, position) + len(self.end)
        return range(likely.start, likely.stop if likely.stop > position else closed)

    def probe(self, call: Message) -> Message:
        """A tool's name can also be in the text because its result or the user says it."""
        calls = [call | {"name": MARK}]
        return self.turn({"role": "assistant", "content": "", "tool_calls": calls})
