// The model behind the stand-in for 0G's provider. The prompt says how it behaves.
import { randomUUID } from 'node:crypto'

const ANSWER = 'The answer is four.'
const THOUGHT = 'Let me see. '
const tokensIn = (value) => Math.ceil(JSON.stringify(value).length / 4)

export const promptOf = (request) => request.messages?.at(-1).content ?? ''

export function embed(request) {
  const data = [request.input].flat().map((text, index) => {
    const embedding = Array.from({ length: 1024 }, (_, place) => Math.sin(text.length + place))
    return { object: 'embedding', index, embedding }
  })
  const tokens = tokensIn(request.input)
  const usage = request.input === 'no usage here' ? undefined : { prompt_tokens: tokens, total_tokens: tokens }
  return { object: 'list', model: request.model, data, usage }
}

function usageOf(request) {
  const prompt = promptOf(request)
  const usage = { prompt_tokens: tokensIn(request.messages), completion_tokens: 4 }
  if (prompt === 'no usage') return undefined
  if (prompt === 'overbill') usage.completion_tokens = 50_000
  // Neither kind of reasoning is held to `max_tokens`.
  if (prompt.startsWith('think')) usage.completion_tokens += 3000
  if (prompt === 'think unseen') usage.completion_tokens_details = { reasoning_tokens: 3000 }
  if (prompt.startsWith('cached')) {
    usage.prompt_tokens_details = { cached_tokens: 30_001 }
    usage.cache_write_tokens = 5003
  }
  return { ...usage, total_tokens: usage.prompt_tokens + usage.completion_tokens }
}

/** The response as a whole, and the lines of its stream. */
export function chat(request) {
  const [prompt, usage] = [promptOf(request), usageOf(request)]
  const envelope = { id: `chatcmpl-${randomUUID()}`, created: 1, model: request.model }
  const thoughts = prompt === 'think aloud' ? Array(30).fill(THOUGHT.repeat(25)) : []
  const message = { role: 'assistant', content: ANSWER, reasoning_content: thoughts.join('') || undefined }
  const choices = [{ index: 0, message, finish_reason: 'stop' }]

  const event = (choices, usage = null) =>
    `data: ${JSON.stringify({ ...envelope, object: 'chat.completion.chunk', choices, usage })}\n\n`
  const delta = (delta, finish_reason = null) => event([{ index: 0, delta, finish_reason }])
  const events = [
    ...thoughts.map((reasoning_content) => delta({ reasoning_content })),
    ...ANSWER.split(/(?<= )/).map((content) => delta({ content })),
  ]
  if (!['stop short', 'break'].includes(prompt)) {
    events.push(delta({}, 'stop'))
    // Some upstreams follow the real usage with an empty one.
    if (usage && request.stream_options?.include_usage)
      events.push(event([], usage), event([], { prompt_tokens: 0, completion_tokens: 0, total_tokens: 0 }))
    if (prompt !== 'no done') events.push('data: [DONE]\n\n')
  }
  return { whole: { ...envelope, object: 'chat.completion', choices, usage }, events }
}
