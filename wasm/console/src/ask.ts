import { BrokerError, type Broker, type Receipt, type Service } from '@infertab/broker'

export interface Message {
  role: 'user' | 'assistant'
  content: string
}

interface Listeners {
  signal: AbortSignal
  onText: (text: string) => void
  onReceipt: (receipt: Receipt) => void
}

/** Streams one answer. It resolves when the answer is verified and paid. */
export async function ask(
  broker: Broker,
  service: Service,
  messages: Message[],
  { signal, onText, onReceipt }: Listeners,
): Promise<void> {
  const pay = broker.fetch(service.provider, service.name, { onReceipt })
  const body = JSON.stringify({ model: service.model, messages, stream: true })
  const response = await pay('/chat/completions', { method: 'POST', body, signal })
  if (!response.ok || !response.body)
    throw BrokerError.from({ status: response.status, ...((await response.json()) as object) })

  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader()
  let rest = ''
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const events = (rest + read.value).split('\n\n')
    rest = events.pop() ?? ''
    for (const data of events.map((event) => event.replace(/^data: /gm, '')).filter((data) => data !== '[DONE]')) {
      const content = (JSON.parse(data) as { choices?: { delta?: { content?: unknown } }[] }).choices?.[0]?.delta
        ?.content
      if (typeof content === 'string') onText(content)
    }
  }
}
