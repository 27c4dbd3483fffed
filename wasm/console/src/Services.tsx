import type { Service } from '@infertab/broker'
import type { VNode } from 'preact'
import { useContext } from 'preact/hooks'
import type { Loaded } from './hooks.js'
import { Card, CurrencySymbol, Empty, Figure, largest, Pending, share, short } from './parts.js'

const MILLION = 1_000_000n

export const keyOf = ({ provider, name }: Service): string => `${provider} ${name}`

/** What one prompt token and one answer token cost together. */
const price = ({ inputPrice, outputPrice }: Service): bigint => inputPrice + outputPrice

interface Props {
  services: Loaded<Service[]>
  chosen: Service | undefined
  choose: (key: string) => void
}

export function Services({ services, chosen, choose }: Props): VNode {
  const sorted = services.value?.toSorted((a, b) => Number(price(a) - price(b)))
  const dearest = largest(sorted?.map(price) ?? [])
  return (
    <Card name="Services" aside={`${useContext(CurrencySymbol)} per million tokens, cheapest first`}>
      <Pending loaded={services} />
      {sorted?.length === 0 && <Empty>No provider has listed a service on this chain yet.</Empty>}
      <div class="offers" role="radiogroup" aria-labelledby="services">
        {sorted?.map((service) => (
          <label key={keyOf(service)} class="offer">
            <input
              type="radio"
              name="service"
              checked={service === chosen}
              disabled={service.serviceType !== 'chatbot'}
              onChange={() => choose(keyOf(service))}
            />
            <span class="what">
              <bdi class="model">{service.model}</bdi>
              <span class="aside">
                <bdi>{service.name}</bdi> · <span title={service.provider}>{short(service.provider)}</span>
                {service.verifiability === 'attested' ? ' · listed as attested' : ' · signed-only'}
                {service.serviceType !== 'chatbot' && ' · not for chat'}
              </span>
            </span>
            <span class="price">
              <Figure units={service.inputPrice * MILLION} /> <span class="aside">in</span>{' '}
              <Figure units={service.outputPrice * MILLION} /> <span class="aside">out</span>
              <span class="bar" aria-hidden="true">
                <i class="available" style={{ width: `${share(price(service), dearest)}%` }} />
              </span>
            </span>
          </label>
        ))}
      </div>
    </Card>
  )
}
