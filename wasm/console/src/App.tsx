import { createBroker, type Service } from '@infertab/broker'
import type { VNode } from 'preact'
import { useMemo } from 'preact/hooks'
import { Chat } from './Chat.js'
import { keyOf, useChoices } from './choices.js'
import { Account, Connect, useSession, type Site } from './Connect.js'
import { Devices } from './Devices.js'
import { Funds } from './Funds.js'
import { useHealth } from './health.js'
import { usePurchases } from './history.js'
import { useLoaded } from './hooks.js'
import { loadMoney } from './money.js'
import { CurrencySymbol, Pending } from './parts.js'
import { Services } from './Services.js'
import { Spending } from './Spending.js'
import { DEV_CHAIN } from './wallets.js'

/** The deployment comes from the site's own file and never from the URL, which anyone can write. */
async function loadSite(): Promise<Site> {
  const config: unknown = await fetch('config.json')
    .then((response) => response.json())
    .catch(() => null)
  const { network, rpcUrl, ledger } = Object(config) as Site['options']
  if (!network && !(rpcUrl && ledger)) {
    throw new Error('this site needs a config.json with `network`, or with `rpcUrl` and `ledger`')
  }
  const options = { network, rpcUrl, ledger }
  return { options, reader: await createBroker(null, options) }
}

export function App(): VNode {
  const loaded = useLoaded(loadSite)
  const site = loaded.value
  const session = useSession(site)
  const { broker } = session
  const services = useLoaded<Service[]>(
    useMemo(() => site && (() => site.reader.listInferenceService()), [site]),
    30_000,
  )
  const money = useLoaded(
    useMemo(() => broker && (() => loadMoney(broker)), [broker]),
    4000,
  )
  const [purchases, addPurchase] = usePurchases(broker)
  const network = site?.reader.network
  const [choices, choose] = useChoices(network)
  // Money never goes to a stranger picked by chance, so only a lone service is chosen unasked.
  const chatbots = services.value?.filter(({ serviceType }) => serviceType === 'chatbot') ?? []
  const chosen = choices.service && keyOf(choices.service)
  const service = chatbots.find((candidate) => (chosen ? keyOf(candidate) === chosen : chatbots.length === 1))
  const healthOf = useHealth(site, services.value, service)
  const chain = network?.chainId === DEV_CHAIN ? 'Local chain' : (network?.chainName ?? `Chain ${network?.chainId}`)

  return (
    <CurrencySymbol.Provider value={network?.currency.symbol ?? ''}>
      <header class="top">
        <h1>infertab</h1>
        {site && <span class="tag">{chain}</span>}
        <Account session={session} />
      </header>
      <main class={broker ? 'connected' : ''}>
        <Pending loaded={loaded} />
        {site && !broker && <Connect site={site} session={session} />}
        {broker && (
          <Chat
            key={`${broker.user} ${service && keyOf(service)}`}
            broker={broker}
            service={service}
            isDown={service !== undefined && healthOf(service) === 'down'}
            isGone={Boolean(chosen && services.value && !service)}
            money={money.value}
            topUps={session.topUps}
            maxTokens={choices.maxTokens}
            choose={choose}
            onPurchase={addPurchase}
            onChange={money.reload}
            onSurprise={() => void services.reload()}
          />
        )}
        {site && (
          <Services
            services={services}
            healthOf={healthOf}
            chosen={service}
            choose={({ provider, name }) => choose({ service: { provider, name } })}
            hasChat={broker !== undefined}
          />
        )}
        {broker && (
          <>
            <Funds key={broker.user} broker={broker} money={money} />
            <Spending purchases={purchases} />
            <Devices key={`devices ${broker.user}`} broker={broker} money={money} />
          </>
        )}
      </main>
    </CurrencySymbol.Provider>
  )
}
