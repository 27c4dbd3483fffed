import { formatCoins, type Broker, type Ledger, type SubAccount } from '@infertab/broker'
import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Money } from './money.js'
import { useAction, useNow, type Action, type Loaded } from './hooks.js'
import { Card, Coins, Pending, Progress, share, short, WAITING_FOR_WALLET } from './parts.js'

const KINDS = [
  { key: 'available', label: 'Available', hint: 'Refundable now' },
  { key: 'withProviders', label: 'With providers', hint: 'Set aside for answers' },
  { key: 'unlocking', label: 'Unlocking', hint: 'On its way back' },
] as const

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
  const act = (): void =>
    action.run(WAITING_FOR_WALLET, async () => {
      if (tuning) {
        const freed = await broker.reclaimFinetuneFund(provider)
        return `Took back ${formatCoins(freed)}.${freed < balance ? ' The rest is locked until its jobs end.' : ''}`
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
              ? `, ${formatCoins(pendingRefund)} unlocks in ${duration(left)}`
              : `, ${formatCoins(pendingRefund)} is unlocked`)}
        </span>
      </span>
      <button type="button" aria-disabled={left > 0} onClick={left > 0 ? undefined : act}>
        {unlockAt === null ? 'Take back' : 'Collect'}
      </button>
    </li>
  )
}

export function Funds({ broker, money }: { broker: Broker; money: Loaded<Money> }): VNode {
  const action = useAction(money.reload)
  const [amount, setAmount] = useState('')
  const ledger = money.value?.ledger
  const move = (done: string, transaction: () => Promise<unknown>): void =>
    action.run(WAITING_FOR_WALLET, async () => {
      await transaction()
      setAmount('')
      return `${done} ${amount.trim()}.`
    })
  const deposit = (event: Event): void => {
    event.preventDefault()
    move('Deposited', () => (ledger ? broker.depositFund(amount) : broker.addLedger(amount)))
  }
  const accounts = ledger?.subAccounts.filter(({ balance }) => balance > 0n) ?? []
  const wallet =
    money.value && `${formatCoins(money.value.wallet - (money.value.wallet % 10n ** 14n))} coins in your wallet`
  return (
    <Card name="Funds" aside={wallet}>
      <Pending loaded={money} />
      {ledger !== undefined && (
        <>
          <Balances ledger={ledger} />
          {!ledger && <p class="aside">Your first deposit opens your ledger. What you do not spend stays yours.</p>}
          <form class="row" onSubmit={deposit}>
            <input
              aria-label="Amount in coins"
              placeholder="Coins"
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
