import type { Broker } from '@infertab/broker'
import { useEffect, useState } from 'preact/hooks'

/** One paid answer. Neither the prompt nor the answer is kept. `formats/purchases-1.json` is a sample. */
export interface Purchase {
  at: number
  model: string
  /** In the smallest unit. */
  fee: string
}

const KEPT = 1000

function read(key: string): Purchase[] {
  try {
    return (JSON.parse(localStorage.getItem(key) ?? '[]') as Purchase[]).filter(({ fee }) => /^\d+$/.test(fee))
  } catch {
    return []
  }
}

/** What this browser has bought for an account, shared between its tabs. */
export function usePurchases(broker: Broker | undefined): [Purchase[], (purchase: Purchase) => void] {
  const key = `infertab purchases v1 ${broker?.network.chainId} ${broker?.network.ledger} ${broker?.user}`
  const [purchases, setPurchases] = useState<Purchase[]>([])
  useEffect(() => {
    const update = (): void => setPurchases(read(key))
    update()
    addEventListener('storage', update)
    return () => removeEventListener('storage', update)
  }, [key])
  const add = (purchase: Purchase): void => {
    localStorage.setItem(key, JSON.stringify([...read(key), purchase].slice(-KEPT)))
    setPurchases(read(key))
  }
  return [purchases, add]
}
