import type { Listener } from '../core/infertab_wasm.js'
import { BrokerError, type ErrorCode } from './errors.js'
import type { Receipt } from './values.js'

export type Fetch = (input: string | URL | Request, init?: RequestInit) => Promise<Response>

export interface FetchOptions {
  /** Called with the verified receipt of each request that was paid, a dropped stream included. */
  onReceipt?: (receipt: Receipt) => void
}

/** @internal */
export interface Seller {
  send(path: string, body: Uint8Array, listener: Listener): Promise<Receipt | null>
  model(): Promise<string>
}

const STATUS: Partial<Record<ErrorCode, number>> = {
  no_ledger: 402,
  over_budget: 402,
  not_found: 404,
  provider_unreachable: 502,
  rpc_unreachable: 502,
  verification_failed: 502,
}

/**
 * A thrown error would make the `openai` package try again, and perhaps open the wallet again. The
 * broker has already repeated what is safe to repeat.
 */
function refusal(thrown: unknown): Response {
  const { code, message, status, owed, needed, unconfirmed } = BrokerError.from(thrown)
  const details = { owed: owed?.toString(), needed: needed?.toString(), unconfirmed }
  const error = { code, message, type: 'broker_error', param: null, ...details }
  const usable = status !== undefined && status >= 400 && status < 600
  return Response.json(
    { error },
    { status: usable ? status : (STATUS[code] ?? 400), headers: { 'x-should-retry': 'false' } },
  )
}

function buy(
  seller: Seller,
  path: string,
  body: Uint8Array,
  signal: AbortSignal | undefined,
  options: FetchOptions,
): Promise<Response> {
  return new Promise((respond, reject) => {
    let cancel = (): void => {}
    let whole: string | undefined
    /** Set while a stream is open. */
    let stream: ReadableStreamDefaultController<Uint8Array> | undefined
    const emit = (data: string): void =>
      stream?.enqueue(new TextEncoder().encode(`data: ${data.replaceAll('\n', '\ndata: ')}\n\n`))
    const drop = (): void => {
      stream = undefined
      cancel()
    }
    const abort = (): void => {
      reject(signal?.reason as Error)
      stream?.error(signal?.reason)
      drop()
    }
    signal?.addEventListener('abort', abort)
    const listener: Listener = {
      cancelled: new Promise((resolve) => (cancel = resolve)),
      whole: (text) => (whole = text),
      chunk: emit,
      begin() {
        const events = new ReadableStream<Uint8Array>({
          start: (controller) => void (stream = controller),
          cancel: drop,
        })
        respond(new Response(events, { headers: { 'content-type': 'text/event-stream' } }))
      },
    }
    const paid = (receipt: Receipt | null): void => {
      if (whole !== undefined) respond(new Response(whole, { headers: { 'content-type': 'application/json' } }))
      emit('[DONE]')
      stream?.close()
      if (receipt) options.onReceipt?.(receipt)
    }
    const failed = (error: unknown): void => {
      stream?.error(error)
      respond(refusal(error))
    }
    void seller
      .send(path, body, listener)
      .finally(() => signal?.removeEventListener('abort', abort))
      .then(paid, failed)
  })
}

/** @internal Only the route and the body are taken from a request, so no API key reaches a provider. */
export function payingFetch(seller: Seller, options: FetchOptions): Fetch {
  return async (input, init) => {
    const request = new Request(input, { ...init, signal: null })
    const signal = init?.signal ?? (input instanceof Request ? input.signal : undefined)
    const { pathname } = new URL(request.url)
    const body = new Uint8Array(await request.arrayBuffer())
    signal?.throwIfAborted()
    if (request.method === 'POST') return buy(seller, pathname, body, signal, options)
    if (!pathname.endsWith('/models')) return refusal(new BrokerError('not_found', 'only models can be listed'))
    return seller
      .model()
      .then(
        (id) => Response.json({ object: 'list', data: [{ id, object: 'model', created: 0, owned_by: 'provider' }] }),
        refusal,
      )
  }
}
