// One message with its answer, what that cost, and why it is incomplete if it is.
import type { BrokerError, Receipt as Signed, Service } from '@infertab/broker'
import type { ComponentChildren, VNode } from 'preact'
import { useState } from 'preact/hooks'
import { Answer } from './Answer.js'
import type { Ending } from './ask.js'
import { Copy } from './Copy.js'
import { Coins, Problem } from './parts.js'
import { Receipt } from './Receipt.js'

export interface Exchange {
  /** When it began, on the page's own clock. */
  at: number
  prompt: string
  maxTokens: number | undefined
  answer: string
  state: 'running' | 'ended' | 'stopped' | 'failed'
  ending?: Ending
  receipt?: Signed
  error?: BrokerError
}

/** By the `code` of the gateway's `infertab_cut`. Its own message is a stranger's text, and is not shown as ours. */
const CUTS = new Map([
  ['over_budget', "this browser's spending limit was reached"],
  ['insufficient_balance', 'your funds ran out'],
  ['late_payment', 'the payment for more of it did not reach the provider in time'],
  ['engine_error', "the provider's model failed on the way"],
  ['unseen_output', "the provider's model went on without writing any text"],
])

/** Any other failure in the middle of an answer is one that the provider has owned up to, and is free. */
const isLost = ({ error }: Exchange): boolean => error?.code === 'provider_unreachable' || error?.code === 'other'

function whyIncomplete(exchange: Exchange): string | undefined {
  const { state, answer, ending, maxTokens, receipt, error } = exchange
  if (state === 'stopped') return answer && 'you stopped it. You pay for what the provider had written by then'
  if (state === 'failed') {
    if (!answer || error?.code === 'verification_failed') return undefined
    return isLost(exchange)
      ? 'the connection was lost. You pay for what the provider had written, once it shows a receipt'
      : 'it broke off'
  }
  if (ending?.cut !== undefined) return CUTS.get(ending.cut) ?? 'the provider cut it short'
  if (ending?.finishReason === 'content_filter') return "the provider's content filter ended it"
  if (ending?.finishReason !== 'length') return undefined
  return maxTokens !== undefined && (receipt?.outputTokens ?? 0) >= maxTokens
    ? `it reached your length limit of ${maxTokens} tokens`
    : "it reached the model's length limit"
}

function Verdict({ exchange }: { exchange: Exchange }): VNode | null {
  const { state, answer, receipt } = exchange
  if (state === 'running') {
    return (
      <span class="waiting">
        {answer ? 'Not verified yet' : 'Waiting. Your wallet may ask you to fund this provider and allow this device.'}
      </span>
    )
  }
  // A provider may have finished an answer that was stopped here, but its text was not checked.
  if (state === 'stopped') return <strong>Stopped</strong>
  if (state === 'ended') return <strong class="verified">✓ Verified</strong>
  if (receipt || (answer && isLost(exchange))) return <strong class="unverified">✗ Not verified</strong>
  return answer ? <strong class="unverified">✗ Not verified, not paid</strong> : null
}

interface Props {
  exchange: Exchange
  service: Service
  /** The top-ups that it needed. They follow the answer, where a long one cannot push them out of sight. */
  notices: ComponentChildren
  /** Ways out of its error. */
  children: ComponentChildren
}

export function Turn({ exchange, service, notices, children }: Props): VNode {
  const { prompt, answer, state, receipt, error } = exchange
  const [showsReceipt, showReceipt] = useState(false)
  const why = whyIncomplete(exchange)
  return (
    <article>
      <p class="prompt" dir="auto">
        {prompt}
      </p>
      <Answer text={answer} isGrowing={state === 'running'} />
      {notices}
      {why && <p class="notice incomplete">This answer is incomplete: {why}.</p>}
      <p class="mark">
        <Verdict exchange={exchange} />
        {receipt && (
          <span>
            <Coins units={receipt.fee} /> · {receipt.inputTokens} in, {receipt.outputTokens} out
          </span>
        )}
        {state !== 'running' && (answer || receipt) && (
          <span class="tools">
            {answer && <Copy name="Copy answer" text={answer} />}
            {receipt && (
              <button
                type="button"
                class="quiet"
                aria-expanded={showsReceipt}
                onClick={() => showReceipt(!showsReceipt)}
              >
                Receipt
              </button>
            )}
          </span>
        )}
      </p>
      {receipt && showsReceipt && <Receipt receipt={receipt} service={service} />}
      <Problem error={error}>{children}</Problem>
    </article>
  )
}
