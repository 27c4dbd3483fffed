// Asks a small real model through each of the proxy's APIs, whole and streamed. Unlike the recipes,
// it sets a temperature and a limit, without which such a model rambles.
import { createOpenAI } from '@ai-sdk/openai'
import Anthropic from '@anthropic-ai/sdk'
import { generateText, streamText } from 'ai'

const [model, prompt] = process.argv.slice(2)
const [baseURL, apiKey] = ['http://127.0.0.1:8402', process.env.PROXY_KEY]
const answers = []

const openai = createOpenAI({ baseURL: `${baseURL}/v1`, apiKey })
for (const api of ['chat', 'responses']) {
  for (const ask of [generateText, streamText]) {
    const result = await ask({ model: openai[api](model), prompt, temperature: 0, maxOutputTokens: 24 })
    const { inputTokens, outputTokens } = await result.usage
    answers.push({ api, text: await result.text, input: inputTokens, output: outputTokens })
  }
}

const { messages } = new Anthropic({ baseURL, apiKey })
const request = { model, messages: [{ role: 'user', content: prompt }], temperature: 0, max_tokens: 24 }
for (const { content, usage } of [await messages.create(request), await messages.stream(request).finalMessage()]) {
  const input = usage.input_tokens + (usage.cache_read_input_tokens ?? 0)
  answers.push({ api: 'messages', text: content[0].text, input, output: usage.output_tokens })
}

console.log(JSON.stringify(answers))
