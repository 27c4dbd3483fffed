import type { VNode } from 'preact'

const LIMITS = [32, 256, 1024, 4096]
const VISIBLE = /[^\s\p{Cc}\p{Default_Ignorable_Code_Point}]/u

interface Props {
  prompt: string
  setPrompt: (prompt: string) => void
  maxTokens: number | undefined
  setMaxTokens: (maxTokens: number | undefined) => void
  disabled: boolean
  busy: boolean
  send: () => void
  stop: () => void
}

/** Where a message is written. One with nothing to see in it is never sent, since it would be billed. */
export function Composer({ prompt, setPrompt, maxTokens, setMaxTokens, disabled, busy, send, stop }: Props): VNode {
  const isBlank = !VISIBLE.test(prompt)
  const submit = (event: Event): void => {
    event.preventDefault()
    if (!isBlank) send()
  }
  return (
    <form class="composer" onSubmit={submit}>
      <div class="row">
        <textarea
          aria-label="Message"
          placeholder="Message"
          rows={1}
          disabled={disabled}
          value={prompt}
          onInput={(event) => setPrompt(event.currentTarget.value)}
          onKeyDown={(event) => {
            if (event.key === 'Enter' && !event.shiftKey && !event.isComposing) submit(event)
            if (event.key === 'Escape') stop()
          }}
        />
        <button
          type="button"
          class={busy ? '' : 'primary'}
          disabled={disabled}
          aria-disabled={isBlank && !busy}
          onClick={busy ? stop : submit}
        >
          {busy ? 'Stop' : 'Send'}
        </button>
      </div>
      <label class="aside">
        Length limit{' '}
        <select
          value={maxTokens ?? 0}
          onChange={(event) => setMaxTokens(Number(event.currentTarget.value) || undefined)}
        >
          <option value={0}>None</option>
          {[...new Set([...LIMITS, ...(maxTokens ? [maxTokens] : [])])].map((limit) => (
            <option key={limit} value={limit}>
              {limit} tokens
            </option>
          ))}
        </select>
      </label>
    </form>
  )
}
