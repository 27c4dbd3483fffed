import { BrokerError, formatCoins, type Broker, type Receipt, type Service } from '@infertab/broker'
import type { VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { ask, type Message } from './ask.js'
import type { Choices } from './choices.js'
import { Composer } from './Composer.js'
import type { Purchase } from './history.js'
import { useAction, useFollowedEnd } from './hooks.js'
import type { Money } from './money.js'
import { Cancelled, Card, Coins, Empty, Jump, Progress, WAITING_FOR_WALLET } from './parts.js'
import { OpeningQuote } from './Relaying.js'
import { TopUpNotice, useTopUps, type Announcement } from './TopUps.js'
import { Turn, type Exchange } from './Turn.js'

interface Props {
  broker: Broker
  service: Service | undefined
  isDown: boolean
  /** Whether the service that was chosen is no longer listed. */
  isGone: boolean
  money: Money | undefined
  topUps: Announcement[]
  maxTokens: number | undefined
  choose: (change: Choices) => void
  onPurchase: (purchase: Purchase) => void
  onChange: () => Promise<void>
  /** A request has ended in a way that shows the provider's mark to be out of date. */
  onSurprise: () => void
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

function Opening({ broker, service, isGone, money }: Props): VNode {
  if (!service) {
    return (
      <Empty>
        {isGone && 'The service that you chose is no longer listed. '}
        <Jump to="Services">Choose a service</Jump> to chat with.
      </Empty>
    )
  }
  return (
    <Empty>
      Ask anything. You pay for each answer once its receipt checks out.
      {broker.network.token ? (
        <OpeningQuote broker={broker} provider={service.provider} />
      ) : (
        <span class="quote">
          When this provider holds too little of yours, a message first moves <Coins units={broker.budget.topUp} /> to
          it. {money?.ledger === null && <Jump to="Funds">Add funds first</Jump>}
        </span>
      )}
    </Empty>
  )
}

export function Chat(props: Props): VNode {
  const { broker, service, isDown, money, maxTokens, choose, onPurchase, onChange, onSurprise } = props
  const [began, setBegan] = useState(() => performance.now())
  const [turns, setTurns] = useState<Exchange[]>([])
  const [prompt, setPrompt] = useState('')
  const action = useAction(onChange)
  const running = useRef<AbortController | undefined>(undefined)
  const last = turns.at(-1)
  const busy = last?.state === 'running'
  const topUps = useTopUps(props.topUps, money, busy)
  const log = useFollowedEnd(turns.length)
  useEffect(() => () => running.current?.abort(), [])

  const send = (): void => {
    if (!service || running.current) return
    const [at, { signal }] = [performance.now(), (running.current = new AbortController())]
    const update = (change: (turn: Exchange) => Partial<Exchange>): void =>
      setTurns((all) => all.map((turn) => (turn.at === at ? { ...turn, ...change(turn) } : turn)))
    const history = turns
      .filter(({ receipt, error }) => receipt && !error)
      .flatMap((turn): Message[] => [
        { role: 'user', content: turn.prompt },
        { role: 'assistant', content: turn.answer },
      ])
    // A lone service needs no choosing, but its chat must go on when a second one is listed.
    choose({ service: { provider: service.provider, name: service.name } })
    setTurns([...turns, { at, prompt, maxTokens, answer: '', state: 'running' }])
    setPrompt('')
    const onReceipt = (receipt: Receipt): void => {
      update(() => ({ receipt }))
      onPurchase({ at: Date.now(), model: receipt.model, fee: String(receipt.fee) })
      void onChange()
    }
    ask(broker, service, [...history, { role: 'user', content: prompt }], {
      maxTokens,
      signal,
      onReceipt,
      onText: (text) => update(({ answer }) => ({ answer: answer + text })),
    })
      .finally(() => (running.current = undefined))
      .then((ending) => {
        update(() => ({ state: 'ended', ending }))
        if (isDown) onSurprise()
      })
      .catch((thrown: unknown) => {
        if (signal.aborted) return update(() => ({ state: 'stopped' }))
        update(() => ({ state: 'failed', error: BrokerError.from(thrown) }))
        setPrompt((typed) => typed || prompt)
        if (!isDown) onSurprise()
      })
  }
  const clear = (): void => {
    setTurns([])
    setBegan(performance.now())
  }
  const notices = (from: number, until = Infinity): VNode[] =>
    topUps
      .filter(({ at }) => from <= at && at < until)
      .map((topUp) => <TopUpNotice key={`${topUp.at} ${topUp.provider}`} {...topUp} />)

  const fix = service && last?.error && remedy(broker, service, last.error)
  const waysOut = (
    <>
      {last?.error?.unconfirmed && <Cancelled broker={broker} />}
      {last?.error?.code === 'no_ledger' && <Jump to="Funds">Go to your funds</Jump>}
      {fix && (
        <button
          type="button"
          onClick={() => action.run(WAITING_FOR_WALLET, () => fix[1]().then(() => 'Done. Send your message again.'))}
        >
          {fix[0]}
        </button>
      )}
    </>
  )
  const heading = service && (
    <>
      <bdi class="chosen">{service.model}</bdi>
      <span class="narrow">
        <Jump to="Services">Change</Jump>
      </span>
      {last && !busy && (
        <button type="button" class="quiet" onClick={clear}>
          New chat
        </button>
      )}
    </>
  )
  return (
    <Card name="Chat" aside={heading}>
      <div class="log" role="log" aria-label="Conversation" aria-busy={busy} tabIndex={0} ref={log}>
        <div>
          {notices(began, turns[0]?.at)}
          {turns.length === 0 && <Opening {...props} />}
          {service &&
            turns.map((turn, index) => (
              <Turn key={turn.at} exchange={turn} service={service} notices={notices(turn.at, turns[index + 1]?.at)}>
                {turn === last && waysOut}
              </Turn>
            ))}
        </div>
      </div>
      {isDown && (
        <p class="notice down" role="status">
          This provider is down. No money moves to it until it answers. <Jump to="Services">Choose another</Jump>
        </p>
      )}
      <Progress broker={broker} action={action} />
      <Composer
        {...{ prompt, setPrompt, maxTokens, busy, send }}
        setMaxTokens={(maxTokens) => choose({ maxTokens })}
        disabled={!service}
        stop={() => running.current?.abort()}
      />
    </Card>
  )
}
