"""The unmodified openai package on OPENAI_BASE_URL: python proxy_client.py text|tools"""

import json
import sys

import openai

client = openai.OpenAI()
model = client.models.list().data[0].id


def ask(content, **more):
    return {"model": model, "messages": [{"role": "user", "content": content}], **more}


def text():
    request = ask("What is 2+2?", max_tokens=24, temperature=0)
    chunks = list(client.chat.completions.create(**request, stream=True))
    completion = client.completions.create(model=model, prompt="One,", max_tokens=4)
    vectors = client.embeddings.create(model=model, input=["a cat", "a dog"]).data
    return {
        "model": client.models.retrieve(model).id,
        "whole": client.chat.completions.create(**request).choices[0].message.content,
        "streamed": "".join(chunk.choices[0].delta.content or "" for chunk in chunks),
        "chunks": len(chunks),
        "completed": completion.usage.prompt_tokens,
        "vectors": [len(vector.embedding) for vector in vectors],
    }


def failure(request):
    try:
        list(client.chat.completions.create(**request, stream=True))
    except openai.APIError as error:
        return error.code


def tools():
    tool = {"type": "function", "function": {"name": "search", "parameters": {}}}
    request = ask("tool", tools=[tool], max_tokens=200)
    message = client.chat.completions.create(**request).choices[0].message
    with client.chat.completions.stream(**request) as stream:
        streamed = stream.get_final_completion().choices[0].message
    result = {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "4"}
    request["messages"] += [message, result]
    calls = [one.tool_calls[0].function for one in (message, streamed)]
    return {
        "calls": [
            [call.name, len(json.loads(call.arguments)["query"])] for call in calls
        ],
        "after": client.chat.completions.create(**request).choices[0].message.content,
        "errors": [failure(ask("die")), failure({**ask("hi"), "model": "nobody's"})],
    }


print(json.dumps({"text": text, "tools": tools}[sys.argv[1]]()))
