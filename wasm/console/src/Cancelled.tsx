import type { Broker } from '@infertab/broker'
import { createContext, type VNode } from 'preact'
import { useContext } from 'preact/hooks'
import { useAction } from './hooks.js'

export const ConnectedBroker = createContext<Broker | undefined>(undefined)

/** The chain never shows that a wallet's proposal was declined, so the user must say it. */
export function Cancelled(): VNode {
  const broker = useContext(ConnectedBroker)
  const { run, done, error } = useAction()
  const forget = (): void =>
    run('', async () => {
      await broker?.forgetUnconfirmed()
      return 'Try again, and your wallet will ask anew.'
    })
  if (done) return <strong>{done}</strong>
  return (
    <>
      <button type="button" onClick={forget}>
        I cancelled it in my wallet
      </button>{' '}
      {error?.message}
    </>
  )
}
