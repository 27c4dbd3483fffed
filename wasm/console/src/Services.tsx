import type { Service } from '@infertab/broker'
import type { VNode } from 'preact'
import { useContext, useState } from 'preact/hooks'
import { keyOf } from './choices.js'
import type { Health, HealthOf } from './health.js'
import type { Loaded } from './hooks.js'
import { Card, CurrencySymbol, Empty, Figure, Jump, largest, Pending, share, short } from './parts.js'

const MILLION = 1_000_000n
const HEALTH: Record<Health, string> = { checking: 'Checking', up: 'Up', down: 'Down', unchecked: 'Not checked' }

/** What one prompt token and one answer token cost together. */
const price = ({ inputPrice, outputPrice }: Service): bigint => inputPrice + outputPrice

/** An address holds most short runs of digits and letters, such as 7b, so it is matched only from its start. */
function matches({ model, name, provider }: Service, search: string): boolean {
  const names = `${model} ${name}`.toLowerCase()
  const isAddress = (word: string): boolean => word.startsWith('0x') && provider.toLowerCase().startsWith(word)
  return search
    .toLowerCase()
    .split(/\s+/)
    .every((word) => names.includes(word) || isAddress(word))
}

interface Props {
  services: Loaded<Service[]>
  healthOf: HealthOf
  chosen: Service | undefined
  choose: (service: Service) => void
  hasChat: boolean
}

export function Services({ services, healthOf, chosen, choose, hasChat }: Props): VNode {
  const [search, setSearch] = useState('')
  // Health does not change the order, or a row could move under a finger that is about to choose it.
  const all = services.value?.toSorted((a, b) => Number(price(a) - price(b))) ?? []
  const found = all.filter((service) => matches(service, search))
  const dearest = largest(found.map(price))
  return (
    <Card name="Services" aside={`${useContext(CurrencySymbol)} per million tokens, cheapest first`}>
      <Pending loaded={services} />
      {services.value?.length === 0 && <Empty>No provider has listed a service on this chain yet.</Empty>}
      {all.length > 0 && (
        <input
          type="search"
          aria-label="Search models"
          placeholder="Search models"
          autocomplete="off"
          value={search}
          onInput={(event) => setSearch(event.currentTarget.value)}
        />
      )}
      <p class="progress" role="status">
        {search.trim() && `${found.length || 'None'} of ${all.length} ${found.length > 1 ? 'match' : 'matches'}.`}
      </p>
      <div class="offers" role="radiogroup" aria-labelledby="services">
        {found.map((service) => (
          <label key={keyOf(service)} class="offer">
            <input
              type="radio"
              name="service"
              checked={service === chosen}
              disabled={service.serviceType !== 'chatbot'}
              onChange={() => choose(service)}
            />
            <bdi class="model">{service.model}</bdi>
            <span class="price">
              <Figure units={service.inputPrice * MILLION} /> <span class="aside">in</span>{' '}
              <Figure units={service.outputPrice * MILLION} /> <span class="aside">out</span>
              <span class="bar" aria-hidden="true">
                <i class="available" style={{ width: `${share(price(service), dearest)}%` }} />
              </span>
            </span>
            <span class="aside">
              <span class={`health ${healthOf(service)}`}>{HEALTH[healthOf(service)]}</span> · <bdi>{service.name}</bdi>{' '}
              · <span title={service.provider}>{short(service.provider)}</span> ·{' '}
              <span class="kind">{service.verifiability === 'attested' ? 'listed as attested' : 'signed-only'}</span>
              {service.serviceType !== 'chatbot' && ' · not for chat'}
            </span>
          </label>
        ))}
      </div>
      {hasChat && chosen && (
        <p class="narrow">
          <Jump to="Chat">Back to the chat</Jump>
        </p>
      )}
    </Card>
  )
}
