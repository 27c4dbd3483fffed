// The unmodified `openai` package as a customer: node openai.js whole|stream PROMPT HEADERS_JSON
import OpenAI from 'openai'

const [mode, content, headers] = process.argv.slice(2)
const openai = new OpenAI({ baseURL: process.env.INFERTAB_ENDPOINT, apiKey: 'unused' })
const request = {
  model: process.env.INFERTAB_MODEL,
  messages: [{ role: 'user', content }],
  max_tokens: 24,
  temperature: 0,
}
const options = { headers: JSON.parse(headers) }

try {
  if (mode === 'whole') {
    const completion = await openai.chat.completions.create(request, options)
    console.log(JSON.stringify({ id: completion.id, content: completion.choices[0].message.content }))
  } else {
    const answer = { id: '', content: '', chunks: 0 }
    for await (const chunk of await openai.chat.completions.create({ ...request, stream: true }, options)) {
      answer.id = chunk.id
      answer.content += chunk.choices[0].delta.content ?? ''
      answer.chunks += 1
    }
    console.log(JSON.stringify(answer))
  }
} catch (error) {
  if (!(error instanceof OpenAI.APIError)) throw error
  console.log(JSON.stringify({ status: error.status, code: error.code }))
}
