import { type Broker, type Ledger, type SubAccount } from '@infertab/broker'
import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Money } from './money.js'
import { useAction, useNow, type Action, type Loaded } from './hooks.js'
import { Card, Coins, Pending, Progress, share, short, useShown, WAITING_FOR_WALLET } from './parts.js'
import { LeavingQuote } from './Relaying.js'

const KINDS = [
  { key: 'available', label: 'Available', hint: 'Refundable now' },
  { key: 'withProviders', label: 'With providers', hint: 'Kept for answers' },
  { key: 'unlocking', label: 'Unlocking', hint: 'On its way back' },
] as const

/** USDC's smallest unit. On a token ledger, the form is only for those who have deposited with gas. */
const LEAST_REFUND = 10n ** 12n

function duration(seconds: number): string {
  if (seconds < 120) return `${seconds} s`
  return seconds < 7200 ? `${Math.ceil(seconds / 60)} min` : `${Math.ceil(seconds / 3600)} h`
}

function Balances({ ledger }: { ledger: Ledger | null }): VNode {
  return (
    <>
      <dl class="balances">
        {KINDS.map(({ key, label, hint }) => (
          <div key={key}>
            <dt>
              <i class={key} /> {label}
            </dt>
            <dd data-funds={key}>
              <Coins units={ledger?.[key] ?? 0n} />
            </dd>
            <dd class="aside">{hint}</dd>
          </div>
        ))}
      </dl>
      <div class="bar" aria-hidden="true">
        {ledger &&
          KINDS.map(({ key }) => <i key={key} class={key} style={{ width: `${share(ledger[key], ledger.total)}%` }} />)}
      </div>
    </>
  )
}

function Provider({ broker, account, action }: { broker: Broker; account: SubAccount; action: Action }): VNode {
  const { provider, balance, pendingRefund, unlockAt } = account
  const left = (unlockAt ?? 0) - useNow()
  const tuning = account.serving === broker.network.fineTuning
  const [shown, isRelayed] = [useShown(), broker.network.token !== null && !tuning]
  const act = (): void =>
    action.run(WAITING_FOR_WALLET, async () => {
      if (tuning) {
        const freed = await broker.reclaimFinetuneFund(provider)
        return `Took back ${shown(freed)}.${freed < balance ? ' The rest is locked until its jobs end.' : ''}`
      }
      if (isRelayed) {
        const step = await broker.leave(provider)
        return step.unlockAt === null
          ? `Your wallet got ${shown(step.refunded)} back, for a fee of ${shown(step.fee)}.`
          : `This provider did not help, so your money waits for the lock time. That has cost ${shown(step.fee)}.`
      }
      if (unlockAt === null) {
        await broker.requestRetrieval(provider)
        return `The provider has ${duration(broker.network.lockTime)} to claim what you owe. Then collect the rest.`
      }
      await broker.retrieveFund(provider)
      return 'Collected.'
    })
  return (
    <li>
      <span>
        <span class="number" title={provider}>
          {short(provider)}
        </span>
        <span class="aside">
          Holds <Coins units={balance} />
          {tuning && ' for fine-tuning'}
          {unlockAt !== null &&
            (left > 0
              ? `, ${shown(pendingRefund)} unlocks in ${duration(left)}`
              : `, ${shown(pendingRefund)} is unlocked`)}
          {isRelayed && unlockAt === null && <LeavingQuote broker={broker} provider={provider} />}
        </span>
      </span>
      <button type="button" aria-disabled={left > 0} onClick={left > 0 ? undefined : act}>
        {unlockAt !== null ? 'Collect' : isRelayed ? 'Leave' : 'Take back'}
      </button>
    </li>
  )
}

export function Funds({ broker, money }: { broker: Broker; money: Loaded<Money> }): VNode {
  const action = useAction(money.reload)
  const [amount, setAmount] = useState('')
  const [ledger, shown, { token, currency }] = [money.value?.ledger, useShown(), broker.network]
  const move = (done: string, transaction: () => Promise<unknown>): void =>
    action.run(WAITING_FOR_WALLET, async () => {
      await transaction()
      setAmount('')
      return `${done} ${amount.trim()} ${currency.symbol}.`
    })
  const deposit = (event: Event): void => {
    event.preventDefault()
    move('Deposited', () => (ledger ? broker.depositFund(amount) : broker.addLedger(amount)))
  }
  const accounts = ledger?.subAccounts.filter(({ balance }) => balance > 0n) ?? []
  const held = money.value?.wallet ?? 0n
  const wallet = money.value && `${shown(token ? held : held - (held % 10n ** 14n))} in your wallet`
  return (
    <Card name="Funds" aside={wallet}>
      <Pending loaded={money} />
      {ledger !== undefined && (
        <>
          <Balances ledger={ledger} />
          {!ledger && (
            <p class="aside">
              {token
                ? 'There is nothing to deposit: your first message is paid from your wallet.'
                : 'Your first deposit opens your ledger.'}{' '}
              What you do not spend stays yours.
            </p>
          )}
          <form class="row" onSubmit={deposit} hidden={token !== null && (ledger?.available ?? 0n) < LEAST_REFUND}>
            <input
              aria-label={`Amount in ${currency.symbol}`}
              placeholder={`Amount in ${currency.symbol}`}
              inputMode="decimal"
              autocomplete="off"
              value={amount}
              onInput={(event) => setAmount(event.currentTarget.value)}
            />
            <button class="primary">Deposit</button>
            {ledger && (
              <button type="button" onClick={() => move('Refunded', () => broker.refund(amount))}>
                Refund
              </button>
            )}
          </form>
          <Progress broker={broker} action={action} />
          <ul class="list">
            {accounts.map((account) => (
              <Provider key={account.serving + account.provider} broker={broker} account={account} action={action} />
            ))}
          </ul>
        </>
      )}
    </Card>
  )
}
