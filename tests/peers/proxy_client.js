// The unmodified `openai` package on OPENAI_BASE_URL: node proxy_client.js text|tools
import OpenAI from 'openai'

const client = new OpenAI()
const model = (await client.models.list()).data[0].id
const ask = (content, more) => ({ model, messages: [{ role: 'user', content }], ...more })

async function pieces(request) {
  const all = []
  for await (const chunk of await client.chat.completions.create({ ...request, stream: true })) {
    all.push(chunk.choices[0].delta.content ?? '')
  }
  return all
}

async function text() {
  const request = ask('What is 2+2?', { max_tokens: 24, temperature: 0 })
  const chunks = await pieces(request)
  const vectors = (await client.embeddings.create({ model, input: ['a cat', 'a dog'] })).data
  return {
    model: (await client.models.retrieve(model)).id,
    whole: (await client.chat.completions.create(request)).choices[0].message.content,
    streamed: chunks.join(''),
    chunks: chunks.length,
    completed: (await client.completions.create({ model, prompt: 'One,', max_tokens: 4 })).usage.prompt_tokens,
    vectors: vectors.map((vector) => vector.embedding.length),
  }
}

async function tools() {
  const tool = { type: 'function', function: { name: 'search', parameters: {} } }
  const request = ask('tool', { tools: [tool], max_tokens: 200 })
  const { message } = (await client.chat.completions.create(request)).choices[0]
  const streamed = await client.chat.completions.stream(request).finalMessage()
  request.messages.push(message, { role: 'tool', tool_call_id: message.tool_calls[0].id, content: '4' })
  const calls = [message, streamed].map((one) => one.tool_calls[0].function)
  const failure = (request) => pieces(request).catch((error) => error instanceof OpenAI.APIError && error.code)
  return {
    calls: calls.map((call) => [call.name, JSON.parse(call.arguments).query.length]),
    after: (await client.chat.completions.create(request)).choices[0].message.content,
    errors: [await failure(ask('die')), await failure(ask('hi', { model: "nobody's" }))],
  }
}

console.log(JSON.stringify(await { text, tools }[process.argv[2]]()))
