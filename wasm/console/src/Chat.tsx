import { BrokerError, formatCoins, type Broker, type Receipt, type Service } from '@infertab/broker'
import type { VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { ask, type Message } from './ask.js'
import type { Purchase } from './history.js'
import { useAction } from './hooks.js'
import { OpeningQuote } from './Relaying.js'
import { Cancelled, Card, Coins, Empty, Problem, Progress, WAITING_FOR_WALLET } from './parts.js'

interface Turn {
  id: number
  prompt: string
  answer: string
  state: 'running' | 'ended' | 'stopped'
  receipt?: Receipt
  error?: BrokerError
}

interface Props {
  broker: Broker
  service: Service | undefined
  onPurchase: (purchase: Purchase) => void
  onChange: () => Promise<void>
}

function Mark({ turn: { answer, state, receipt, error } }: { turn: Turn }): VNode | null {
  if (receipt) {
    return (
      <p class="mark">
        {receipt.outcome === 'completed' ? <strong class="verified">✓ Verified</strong> : <strong>Stopped</strong>}
        <span>
          <Coins units={receipt.fee} /> · {receipt.inputTokens} in, {receipt.outputTokens} out
        </span>
      </p>
    )
  }
  if (state === 'running')
    return (
      <p class="mark waiting">
        {answer ? 'Not verified yet' : 'Waiting. Your wallet may ask you to fund this provider and allow this device.'}
      </p>
    )
  return (
    <p class="mark">
      {error ? answer && <strong class="unverified">✗ Not verified, not paid</strong> : <strong>Stopped</strong>}
    </p>
  )
}

/** The one step, if any, that clears an error. */
function remedy(
  broker: Broker,
  { provider, name }: Service,
  { code, needed, owed }: BrokerError,
): [string, () => Promise<unknown>] | undefined {
  if (code === 'price_raised' || code === 'signer_changed')
    return ['Accept the change', () => broker.acknowledgeProvider(provider)]
  if (code !== 'payment_required' || needed === undefined || owed === undefined) return undefined
  const fee = owed > needed ? owed : needed
  return [
    `Pay the ${formatCoins(fee)} ${broker.network.currency.symbol} it asks`,
    () => broker.settleFee(provider, name, fee),
  ]
}

export function Chat({ broker, service, onPurchase, onChange }: Props): VNode {
  const [turns, setTurns] = useState<Turn[]>([])
  const [prompt, setPrompt] = useState('')
  const action = useAction(onChange)
  const [running, log] = [useRef<AbortController | undefined>(undefined), useRef<HTMLDivElement>(null)]
  useEffect(() => () => running.current?.abort(), [])
  useEffect(() => log.current?.scrollTo(0, log.current.scrollHeight), [turns])

  const send = (event: Event): void => {
    event.preventDefault()
    if (!service || running.current || !prompt.trim()) return
    const [id, { signal }] = [performance.now(), (running.current = new AbortController())]
    const update = (change: (turn: Turn) => Partial<Turn>): void =>
      setTurns((all) => all.map((turn) => (turn.id === id ? { ...turn, ...change(turn) } : turn)))
    const history = turns
      .filter(({ receipt }) => receipt)
      .flatMap((turn): Message[] => [
        { role: 'user', content: turn.prompt },
        { role: 'assistant', content: turn.answer },
      ])
    setTurns([...turns, { id, prompt, answer: '', state: 'running' }])
    setPrompt('')
    const onReceipt = (receipt: Receipt): void => {
      update(() => ({ receipt }))
      onPurchase({ at: Date.now(), model: receipt.model, fee: String(receipt.fee) })
      void onChange()
    }
    ask(broker, service, [...history, { role: 'user', content: prompt }], {
      signal,
      onReceipt,
      onText: (text) => update(({ answer }) => ({ answer: answer + text })),
    })
      .then(() => update(() => ({ state: 'ended' })))
      .finally(() => (running.current = undefined))
      .catch((thrown: unknown) => {
        update(() => (signal.aborted ? { state: 'stopped' } : { state: 'ended', error: BrokerError.from(thrown) }))
        if (!signal.aborted) setPrompt((typed) => typed || prompt)
      })
  }

  const last = turns.at(-1)
  const busy = last?.state === 'running'
  const fix = service && last?.error && remedy(broker, service, last.error)
  const clear = turns.length > 0 && !busy && (
    <button type="button" class="quiet" onClick={() => setTurns([])}>
      New chat
    </button>
  )
  return (
    <Card
      name="Chat"
      aside={
        <>
          {service && <bdi>{service.model}</bdi>} {clear}
        </>
      }
    >
      <div class="log" role="log" aria-label="Conversation" aria-busy={busy} tabIndex={0} ref={log}>
        {turns.length === 0 && (
          <Empty>
            {service
              ? 'Ask anything. You pay for each answer once its receipt checks out.'
              : 'Choose a service to chat with.'}
            {service && broker.network.token && <OpeningQuote broker={broker} provider={service.provider} />}
          </Empty>
        )}
        {turns.map((turn) => (
          <article key={turn.id}>
            <p class="prompt" dir="auto">
              {turn.prompt}
            </p>
            <p class="answer" dir="auto">
              {turn.answer}
            </p>
            <Mark turn={turn} />
            <Problem error={turn.error}>
              {turn === last && turn.error?.unconfirmed && <Cancelled broker={broker} />}
              {turn === last && fix && (
                <button
                  type="button"
                  onClick={() =>
                    action.run(WAITING_FOR_WALLET, () => fix[1]().then(() => 'Done. Send your message again.'))
                  }
                >
                  {fix[0]}
                </button>
              )}
            </Problem>
          </article>
        ))}
      </div>
      <Progress broker={broker} action={action} />
      <form class="row" onSubmit={send}>
        <textarea
          aria-label="Message"
          placeholder="Message"
          rows={1}
          disabled={!service}
          value={prompt}
          onInput={(event) => setPrompt(event.currentTarget.value)}
          onKeyDown={(event) => {
            if (event.key === 'Enter' && !event.shiftKey && !event.isComposing) send(event)
            if (event.key === 'Escape') running.current?.abort()
          }}
        />
        <button
          type="button"
          class={busy ? '' : 'primary'}
          disabled={!service}
          onClick={busy ? () => running.current?.abort() : send}
        >
          {busy ? 'Stop' : 'Send'}
        </button>
      </form>
    </Card>
  )
}
