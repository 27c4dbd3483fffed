"""The built-in trainer on real models' chat templates, which TRL's package holds."""

import json
import os
import sys
import unittest
from importlib.metadata import distribution
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "provider/trainer"))

from loading import load_tokenizer
from rendering import Renderer
from tasks import RefusalError

TEMPLATES = Path(distribution("trl").locate_file("trl/chat_templates"))
TOKENIZER = load_tokenizer(os.environ["INFERTAB_TEST_VLLM"] + "/model")
ENDS = ["<|im_end|>", "<|eot_id|>", "<|return|>", "<｜end▁of▁sentence｜>", "</s>"]


def said(role, content, **more):
    return {"role": role, "content": content, "learn": role == "assistant", **more}


PARAMETERS = {
    "type": "object",
    "properties": {"town": {"type": "string", "description": "d"}},
}
FUNCTION = {"name": "weather", "description": "UNSEEN0", "parameters": PARAMETERS}
CALL = {"id": "abcdefghi", "name": "weather", "arguments": '{"town": "LEARN1"}'}
ROWS = {
    "plain": {
        "messages": [
            said("user", "UNSEEN1"),
            said("assistant", "LEARN1"),
            said("user", "UNSEEN2"),
            said("assistant", "LEARN2"),
        ]
    },
    "reasoning": {
        "messages": [
            said("user", "UNSEEN1"),
            said("assistant", "<think>\nLEARN1\n</think>\n\nLEARN2"),
        ]
    },
    "earlier reasoning": {
        "messages": [
            said("user", "UNSEEN1"),
            said("assistant", "<think>\nLEARN1\n</think>\n\nok"),
            said("user", "UNSEEN2"),
            said("assistant", "LEARN2"),
        ]
    },
    "tools": {
        "messages": [
            said("user", "UNSEEN1"),
            said("assistant", "", tool_calls=[CALL]),
            said("tool", "UNSEEN2", tool_call_id="abcdefghi", name="weather"),
            said("assistant", "LEARN2"),
        ],
        "tools": json.dumps([{"type": "function", "function": FUNCTION}]),
    },
}
CALLS = {
    name: {
        "messages": [
            said("user", "UNSEEN1"),
            said("assistant", text, tool_calls=[CALL]),
        ],
        "tools": ROWS["tools"]["tools"],
    }
    for name, text in [("only a call", ""), ("text and a call", "LEARN2")]
}


def render(template, row):
    """The text, and its learned parts."""
    TOKENIZER.chat_template = (TEMPLATES / f"{template}.jinja").read_text()
    found = [end for end in ENDS if end in TOKENIZER.chat_template]
    TOKENIZER.eos_token = [*found, "</s>"][0]
    text, spans = Renderer(TOKENIZER).render((ROWS | CALLS)[row])
    return text, [text[span.start : span.stop] for span in spans]


class Rendering(unittest.TestCase):
    def test_each_template_learns_just_the_assistants_part_or_refuses(self):
        names = [path.stem for path in TEMPLATES.glob("*.jinja")]
        rendered = dict.fromkeys(ROWS, 0)
        for name in sorted(name for name in names if "training" not in name):
            for row, given in ROWS.items():
                with self.subTest(template=name, row=row):
                    try:
                        text, learned = render(name, row)
                    except RefusalError:
                        continue
                    rendered[row] += 1
                    learned = "|".join(learned)
                    self.assertRegex(learned, "(?s)LEARN1.*LEARN2")
                    self.assertNotIn("UNSEEN", learned)
                    shown = text.count("UNSEEN")
                    self.assertEqual(shown, json.dumps(given).count("UNSEEN"))
        print(f"\nrendered: {rendered}")
        self.assertGreater(min(rendered.values()), 20)

    def test_calls_and_reasoning_take_the_templates_own_form(self):
        call = '<tool_call>\n{"name": "weather", "arguments": {"town": "LEARN1"}}\n</tool_call>'
        self.assertEqual(render("qwen2_5", "tools")[1][0], f"{call}<|im_end|>\n")
        self.assertIn(
            "<|channel|>analysis<|message|>LEARN1", render("gptoss", "reasoning")[0]
        )
        inline = "<think>\nLEARN1\n</think>\n\nLEARN2<|im_end|>\n"
        for template in ("qwen3", "smollm2"):
            self.assertEqual(render(template, "reasoning")[1], [inline])

    def test_a_chat_may_end_in_a_call(self):
        self.assertIn("LEARN1", render("llama3_1", "only a call")[1][0])
        self.assertRegex(
            render("qwen2_5", "text and a call")[1][0], "(?s)LEARN2.*LEARN1"
        )

    def test_what_a_template_leaves_out_is_named(self):
        for template, row, words in [
            ("smollm2", "tools", "leaves out `tools`"),
            ("llama3_1", "text and a call", "text beside the tool call of message 2"),
            ("qwen3", "earlier reasoning", "the reasoning of message 2"),
            ("deepseek_r1_distill", "reasoning", "the reasoning of message 2"),
        ]:
            with self.assertRaisesRegex(RefusalError, words):
                render(template, row)
