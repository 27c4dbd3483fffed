// Telling the user of each move of money to a provider.
import type { TopUp } from '@infertab/broker'
import type { VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import type { Money } from './money.js'
import { Coins, short } from './parts.js'

export interface Announcement extends Omit<TopUp, 'fee'> {
  /** On the page's own clock. */
  at: number
  /** Unknown when only the chain has shown the move. */
  fee?: bigint
}

/**
 * Adds to the top-ups that the broker has `told` of those that it cannot, such as one that the wallet sends after its
 * message was stopped. They show as a balance that has grown. During a request, the broker may be about to tell.
 */
export function useTopUps(told: Announcement[], money: Money | undefined, isAsking: boolean): Announcement[] {
  const [seen, setSeen] = useState<Announcement[]>([])
  const earlier = useRef(money)
  useEffect(() => {
    if (isAsking || !money) return
    const before = earlier.current ?? money
    earlier.current = money
    for (const { provider, serving, balance } of money.ledger?.subAccounts ?? []) {
      const was = before.ledger?.subAccounts.find((old) => old.provider === provider && old.serving === serving)
      const amount = balance - (was?.balance ?? 0n)
      if (amount > 0n && !told.some((topUp) => topUp.provider === provider && topUp.at >= before.readAt))
        setSeen((all) => [...all, { provider, amount, at: performance.now() }])
    }
  }, [money, isAsking])
  return [...told, ...seen].sort((a, b) => a.at - b.at)
}

export function TopUpNotice({ provider, amount, fee }: Announcement): VNode {
  const whom = <span title={provider}>{short(provider)}</span>
  return (
    <p class="notice top-up" role="status">
      {fee === undefined ? (
        <>
          Your balance with {whom} has grown by <Coins units={amount} />
        </>
      ) : (
        <>
          Moved <Coins units={amount} /> to your balance with {whom}
        </>
      )}
      {fee !== undefined && fee > 0n && (
        <>
          , for a fee of <Coins units={fee} />
        </>
      )}
      . What you do not spend stays yours.
    </p>
  )
}
