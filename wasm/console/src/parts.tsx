import { formatCoins, type Broker, type BrokerError, type ErrorCode } from '@infertab/broker'
import { createContext, type ComponentChildren, type VNode } from 'preact'
import { useContext } from 'preact/hooks'
import { useAction, type Action, type Loaded } from './hooks.js'

export const WAITING_FOR_WALLET = 'Waiting for your wallet, then for the chain…'

/** For the errors whose own advice is for a program or a terminal. */
const ADVICE: Partial<Record<ErrorCode, string>> = {
  no_ledger: 'You have no funds yet. Make a deposit first.',
  price_raised: 'This provider has raised its prices.',
  rejected: 'You declined in your wallet, so nothing happened.',
  signer_changed: 'This provider has changed the key that signs its receipts.',
}

export function sentence(error: BrokerError): string {
  const own = error.message.replace(/\. [^.]*`infertab .*$/, '')
  return ADVICE[error.code] ?? `${own.charAt(0).toUpperCase()}${own.slice(1)}.`
}

export const short = (address: string): string => `${address.slice(0, 6)}…${address.slice(-4)}`

/** `part` as a percentage of `whole`, for drawing. */
export const share = (part: bigint, whole: bigint): number =>
  whole === 0n ? 0 : Number((part * 10_000n) / whole) / 100

export const largest = (amounts: bigint[]): bigint =>
  amounts.reduce((most, amount) => (amount > most ? amount : most), 0n)

export function Card({
  name,
  aside,
  children,
}: {
  name: string
  aside?: ComponentChildren
  children: ComponentChildren
}): VNode {
  const id = name.toLowerCase()
  return (
    <section class={`card ${id}`} aria-labelledby={id}>
      <header>
        <h2 id={id} tabIndex={-1}>
          {name}
        </h2>
        <span class="aside">{aside}</span>
      </header>
      {children}
    </section>
  )
}

/** Leads to a card. A link would leave its mark in the URL, and a reload would then not open on the chat. */
export function Jump({ to, children }: { to: string; children: ComponentChildren }): VNode {
  const jump = (): void => {
    const heading = document.getElementById(to.toLowerCase())
    heading?.focus({ preventScroll: true })
    heading?.closest('section')?.scrollIntoView({ block: 'nearest' })
  }
  return (
    <button type="button" class="quiet" onClick={jump}>
      {children}
    </button>
  )
}

/** The symbol of the ledger's currency. */
export const CurrencySymbol = createContext('coins')

/** Gives an amount as text, with its currency. */
export function useShown(): (units: bigint) => string {
  const symbol = useContext(CurrencySymbol)
  return (units) => `${formatCoins(units)} ${symbol}`
}

/** An amount under a heading that names its currency. */
export function Figure({ units }: { units: bigint }): VNode {
  return <span class="number">{formatCoins(units)}</span>
}

export function Coins({ units }: { units: bigint }): VNode {
  return (
    <>
      <Figure units={units} /> <span class="symbol">{useContext(CurrencySymbol)}</span>
    </>
  )
}

export function Empty({ children }: { children: ComponentChildren }): VNode {
  return <p class="empty">{children}</p>
}

export function Problem({
  error,
  children,
}: {
  error: BrokerError | undefined
  children?: ComponentChildren
}): VNode | null {
  return error ? (
    <p class="problem" role="alert">
      {sentence(error)} {children}
    </p>
  ) : null
}

/** The chain never shows that a wallet's proposal was declined, so the user must say it. */
export function Cancelled({ broker }: { broker: Broker }): VNode {
  const { run, done, error } = useAction()
  const forget = (): void =>
    run('', () => broker.forgetUnconfirmed().then(() => 'Try again, and your wallet will ask anew.'))
  if (done) return <strong>{done}</strong>
  return (
    <>
      <button type="button" onClick={forget}>
        I cancelled it in my wallet
      </button>{' '}
      {error && sentence(error)}
    </>
  )
}

/** Says how an action is going. The live region is always there, so that changes are announced. */
export function Progress({ broker, action }: { broker: Broker; action: Action }): VNode {
  return (
    <>
      <p class={action.waiting ? 'progress waiting' : 'progress'} role="status">
        {action.waiting ?? action.done}
      </p>
      <Problem error={action.error}>{action.error?.unconfirmed && <Cancelled broker={broker} />}</Problem>
    </>
  )
}

/** The states before a value has loaded, and a failure to load it again. */
export function Pending<T>({ loaded }: { loaded: Loaded<T> }): VNode | null {
  if (!loaded.error) return loaded.value === undefined ? <p class="empty waiting">Reading the chain…</p> : null
  return (
    <Problem error={loaded.error}>
      <button type="button" onClick={() => void loaded.reload()}>
        Try again
      </button>
    </Problem>
  )
}
