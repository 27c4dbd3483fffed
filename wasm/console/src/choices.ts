import type { Network, Service } from '@infertab/broker'
import { useMemo, useState } from 'preact/hooks'

export type ServiceName = Pick<Service, 'provider' | 'name'>

/** What the user has chosen on one ledger. `formats/choices-1.json` is a sample. */
export interface Choices {
  service?: ServiceName | undefined
  /** The most tokens in one answer. */
  maxTokens?: number | undefined
}

export const keyOf = ({ provider, name }: ServiceName): string => `${provider} ${name}`

function read(key: string): Choices {
  try {
    const { service, maxTokens } = JSON.parse(localStorage.getItem(key) ?? '{}') as Choices
    return {
      service: typeof service?.provider === 'string' && typeof service.name === 'string' ? service : undefined,
      maxTokens: Number.isSafeInteger(maxTokens) && Number(maxTokens) > 0 ? maxTokens : undefined,
    }
  } catch {
    return {}
  }
}

/** A tab starts from the last choices in any tab. It does not follow later ones, which would end its chat. */
export function useChoices(network: Network | undefined): [Choices, (change: Choices) => void] {
  const key = `infertab choices v1 ${network?.chainId} ${network?.ledger}`
  const stored = useMemo(() => read(key), [key])
  const [changes, setChanges] = useState<Choices>({})
  const choose = (change: Choices): void => {
    setChanges((earlier) => ({ ...earlier, ...change }))
    try {
      localStorage.setItem(key, JSON.stringify({ ...read(key), ...change }))
    } catch {
      // With the storage full, a choice still holds until the page is closed.
    }
  }
  return [{ ...stored, ...changes }, choose]
}
