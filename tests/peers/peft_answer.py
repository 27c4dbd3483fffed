"""Loads an adapter with PEFT alone, and prints its answer: peft_answer.py BASE ADAPTER QUESTION"""

import sys

from peft import PeftModel
from transformers import AutoModelForCausalLM, AutoTokenizer

base, adapter, question = sys.argv[1:]
tokenizer = AutoTokenizer.from_pretrained(base)
model = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), adapter)
prompt = tokenizer.apply_chat_template(
    [{"role": "user", "content": question}],
    add_generation_prompt=True,
    return_tensors="pt",
)
tokens = model.generate(**prompt, max_new_tokens=24, do_sample=False)[0]
print(tokenizer.decode(tokens[prompt["input_ids"].shape[1] :]))
