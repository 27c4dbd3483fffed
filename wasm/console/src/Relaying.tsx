// What a wallet with no gas pays a provider for sending its transactions, said before it signs.
import type { Broker, RelayFees } from '@infertab/broker'
import type { VNode } from 'preact'
import { useCallback } from 'preact/hooks'
import { useLoaded } from './hooks.js'
import { Coins } from './parts.js'

interface Props {
  broker: Broker
  provider: string
}

function useRelayFees({ broker, provider }: Props): RelayFees | undefined {
  return useLoaded(
    useCallback(() => broker.getRelayFees(provider), [broker, provider]),
    30_000,
  ).value
}

export function OpeningQuote(props: Props): VNode | undefined {
  const fees = useRelayFees(props)
  return (
    fees && (
      <span class="quote">
        When this provider holds too little of yours, one signature moves up to{' '}
        <Coins units={props.broker.budget.topUp} /> to it, for a fee of about <Coins units={fees.open} />. You get back
        what you do not spend.
      </span>
    )
  )
}

export function LeavingQuote(props: Props): VNode | undefined {
  const fees = useRelayFees(props)
  return (
    fees && (
      <>
        . Leaving costs about <Coins units={fees.leave} />
      </>
    )
  )
}
