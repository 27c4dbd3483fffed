import { createBroker, type Broker, type BrokerOptions, type TopUp } from '@infertab/broker'
import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { useAction, type Action } from './hooks.js'
import { Problem, short } from './parts.js'
import type { Announcement } from './TopUps.js'
import { browserWallet, DEV_CHAIN, devWallet, rememberedWallet, rememberWallet, type WalletKind } from './wallets.js'

export interface Site {
  options: Pick<BrokerOptions, 'network' | 'ledger'> & { rpcUrl?: string | undefined }
  /** A broker without a wallet. */
  reader: Broker
}

export interface Session {
  broker: Broker | undefined
  /** The broker's top-ups since the page was opened. */
  topUps: Announcement[]
  action: Action
  connect: (kind: WalletKind) => void
  disconnect: () => void
}

const WALLET_EVENTS = ['accountsChanged', 'chainChanged']

/** The connected account. It returns after a reload and follows the wallet, both without a prompt. */
export function useSession(site: Site | undefined): Session {
  const [broker, setBroker] = useState<Broker>()
  const [topUps, setTopUps] = useState<Announcement[]>([])
  const onTopUp = (topUp: TopUp): void => setTopUps((all) => [...all, { ...topUp, at: performance.now() }])
  const action = useAction()
  const open = (kind: WalletKind, mayPrompt: boolean): void =>
    action.run('Connecting…', async () => {
      setBroker(undefined)
      const wallet = site && (kind === 'dev' ? devWallet(site.options.rpcUrl ?? '') : browserWallet())
      if (
        !site ||
        !wallet ||
        (!mayPrompt && ((await wallet.request({ method: 'eth_accounts' })) as string[]).length === 0)
      )
        return undefined
      setBroker(await createBroker(wallet, { ...site.options, onTopUp }))
      rememberWallet(kind)
      return undefined
    })
  useEffect(() => {
    const resume = (): void => {
      const kind = rememberedWallet()
      if (kind && site) open(kind, false)
    }
    resume()
    for (const event of WALLET_EVENTS) browserWallet()?.on?.(event, resume)
    return () => WALLET_EVENTS.forEach((event) => browserWallet()?.removeListener?.(event, resume))
  }, [site])
  useEffect(() => () => broker?.close(), [broker])
  const disconnect = (): void => {
    rememberWallet(undefined)
    setBroker(undefined)
  }
  return { broker, topUps, action, connect: (kind) => open(kind, true), disconnect }
}

export function Account({ session }: { session: Session }): VNode | null {
  const user = session.broker?.user
  return user ? (
    <>
      <span class="tag number" title={user}>
        {short(user)}
      </span>
      <button type="button" onClick={session.disconnect}>
        Disconnect
      </button>
    </>
  ) : null
}

export function Connect({ site, session }: { site: Site; session: Session }): VNode {
  const { chainId, isTest, token, currency } = site.reader.network
  const [wallet, { action }] = [browserWallet(), session]
  const switchChain = (): void => {
    const switched = wallet?.request({
      method: 'wallet_switchEthereumChain',
      params: [{ chainId: `0x${chainId.toString(16)}` }],
    })
    // When the wallet declines, the message about the wrong chain is still the right one.
    switched?.then(() => session.connect('browser')).catch(() => undefined)
  }
  return (
    <section class="card welcome" aria-labelledby="welcome">
      <h2 id="welcome">Buy AI answers on a prepaid tab</h2>
      <p>
        No provider can take more than you signed for, and each answer is checked against a signed receipt before it is
        paid.{token && ` Your wallet needs ${currency.symbol}, and no gas.`}
      </p>
      {!isTest && (
        <p class="problem">
          The contracts are not audited, and this network's money is real. Put in no more than you can afford to lose.
        </p>
      )}
      <div class="row">
        {wallet && (
          <button type="button" class="primary" onClick={() => session.connect('browser')}>
            Connect wallet
          </button>
        )}
        {chainId === DEV_CHAIN && (
          <button type="button" class={wallet ? '' : 'primary'} onClick={() => session.connect('dev')}>
            Use the test account
          </button>
        )}
        {!wallet && <span class="aside">No wallet was found in this browser.</span>}
      </div>
      <p class={action.waiting ? 'progress waiting' : 'progress'} role="status">
        {action.waiting}
      </p>
      <Problem error={action.error}>
        {action.error?.code === 'chain_changed' && (
          <button type="button" onClick={switchChain}>
            Switch to chain {chainId}
          </button>
        )}
      </Problem>
    </section>
  )
}
