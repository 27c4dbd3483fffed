import { BrokerError, type Broker, type Receipt, type Service } from '@infertab/broker'

export interface Message {
  role: 'user' | 'assistant'
  content: string
}

/** How the provider says that an answer ended. */
export interface Ending {
  finishReason?: string
  /** The code of the reason why the gateway ended it early. */
  cut?: string
}

interface Chunk {
  choices?: { delta?: { content?: unknown }; finish_reason?: unknown }[]
  infertab_cut?: { code?: unknown }
}

interface Options {
  maxTokens: number | undefined
  signal: AbortSignal
  onText: (text: string) => void
  onReceipt: (receipt: Receipt) => void
}

/** Streams one answer. It resolves when the answer is verified and paid. */
export async function ask(
  broker: Broker,
  service: Service,
  messages: Message[],
  { maxTokens, signal, onText, onReceipt }: Options,
): Promise<Ending> {
  const pay = broker.fetch(service.provider, service.name, { onReceipt })
  const body = JSON.stringify({ model: service.model, messages, stream: true, max_tokens: maxTokens })
  const response = await pay('/chat/completions', { method: 'POST', body, signal })
  if (!response.ok || !response.body)
    throw BrokerError.from({ status: response.status, ...((await response.json()) as object) })

  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader()
  const ending: Ending = {}
  let rest = ''
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const events = (rest + read.value).split('\n\n')
    rest = events.pop() ?? ''
    for (const data of events.map((event) => event.replace(/^data: /gm, '')).filter((data) => data !== '[DONE]')) {
      const { choices, infertab_cut: cut } = Object(JSON.parse(data)) as Chunk
      const [content, finishReason] = [choices?.[0]?.delta?.content, choices?.[0]?.finish_reason]
      if (typeof content === 'string') onText(content)
      if (typeof finishReason === 'string') ending.finishReason = finishReason
      if (typeof cut?.code === 'string') ending.cut = cut.code
    }
  }
  return ending
}
