import type { Receipt as Signed, Service } from '@infertab/broker'
import type { VNode } from 'preact'
import { Copy } from './Copy.js'
import { Coins } from './parts.js'

const MILLION = 1_000_000n

function Tokens({ name, count, price }: { name: string; count: number; price: bigint }): VNode {
  return (
    <>
      <dt>{name}</dt>
      <dd>
        {count} {count === 1 ? 'token' : 'tokens'} at <Coins units={price * MILLION} /> per million
      </dd>
    </>
  )
}

/** What the provider signed for one answer. */
export function Receipt({ receipt, service }: { receipt: Signed; service: Service }): VNode {
  const { inputTokens, cachedTokens, outputTokens } = receipt
  const identifiers = {
    Provider: service.provider,
    'Request hash': receipt.request,
    'Answer hash': receipt.answer,
  }
  const json = JSON.stringify(receipt, (_, value: unknown) => (typeof value === 'bigint' ? String(value) : value), 2)
  return (
    <section class="receipt" aria-label="Receipt">
      <dl>
        <dt>Model</dt>
        <dd>
          <bdi>{receipt.model}</bdi>
        </dd>
        <Tokens name="Input" count={inputTokens - cachedTokens} price={receipt.inputPrice} />
        {cachedTokens > 0 && <Tokens name="Cached input" count={cachedTokens} price={receipt.cachedInputPrice} />}
        <Tokens name="Output" count={outputTokens} price={receipt.outputPrice} />
        <dt>Paid</dt>
        <dd>
          <Coins units={receipt.fee} />
        </dd>
        {Object.entries(identifiers).map(([name, value]) => (
          <>
            <dt>{name}</dt>
            <dd class="hex">{value}</dd>
          </>
        ))}
      </dl>
      <Copy name="Copy receipt" text={json} />
    </section>
  )
}
