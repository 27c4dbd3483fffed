import type { Service } from '@infertab/broker'
import { useEffect, useState } from 'preact/hooks'
import { keyOf } from './choices.js'
import type { Site } from './Connect.js'

export type Health = 'checking' | 'up' | 'down' | 'unchecked'
export type HealthOf = (service: Service) => Health

const LOOPBACK = /^https?:\/\/(127\.0\.0\.1|localhost|\[::1\])(:\d+)?(\/|$)/

/** Asks the services again whenever the list is read again. One that hangs holds up no other. */
export function useHealth(site: Site | undefined, services: Service[] | undefined, chosen?: Service): HealthOf {
  const [found, setFound] = useState<Record<string, { health: Health; asked: number }>>({})
  // Anyone can list any URL, such as that of the visitor's own router, which would have no certificate.
  const mayAsk = (service: Service): boolean =>
    service === chosen || service.url.startsWith('https://') || LOOPBACK.test(site?.options.rpcUrl ?? '')
  const ask = (service: Service): void => {
    const [key, asked] = [keyOf(service), performance.now()]
    const note = (health: Health): void =>
      setFound((all) => ((all[key]?.asked ?? 0) > asked ? all : { ...all, [key]: { health, asked } }))
    site?.reader.isUp(service.provider, service.name).then(
      (isUp) => note(isUp ? 'up' : 'down'),
      // A failure to read the chain says nothing about the provider.
      () => note('unchecked'),
    )
  }
  useEffect(() => services?.filter((service) => service !== chosen && mayAsk(service)).forEach(ask), [services])
  useEffect(() => chosen && ask(chosen), [chosen])
  return (service) => (mayAsk(service) ? (found[keyOf(service)]?.health ?? 'checking') : 'unchecked')
}
