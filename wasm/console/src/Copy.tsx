import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'

const SHOWN_MS = 2000

export function Copy({ name, text }: { name: string; text: string }): VNode {
  const [outcome, setOutcome] = useState<string>()
  useEffect(() => {
    const timer = outcome ? setTimeout(() => setOutcome(undefined), SHOWN_MS) : undefined
    return () => clearTimeout(timer)
  }, [outcome])
  const copy = async (): Promise<void> => {
    try {
      await navigator.clipboard.writeText(text)
      setOutcome('Copied')
    } catch {
      setOutcome('The browser refused to copy')
    }
  }
  return (
    <button type="button" class="quiet" aria-live="polite" onClick={() => void copy()}>
      {outcome ?? name}
    </button>
  )
}
