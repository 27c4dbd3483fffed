import { BrokerError } from '@infertab/broker'
import type { RefObject } from 'preact'
import { useCallback, useEffect, useRef, useState } from 'preact/hooks'

export interface Loaded<T> {
  /** The last value that loaded. It stays when a later load fails. */
  value: T | undefined
  error: BrokerError | undefined
  reload: () => Promise<void>
}

/** Loads now, whenever `load` changes, and every `period` milliseconds while the page is shown. */
export function useLoaded<T>(load: (() => Promise<T>) | undefined, period?: number): Loaded<T> {
  const [state, setState] = useState<{ from?: unknown; value?: T; error?: BrokerError }>({})
  const turns = useRef({ started: 0, shown: 0 })
  const reload = useCallback(async () => {
    if (!load) return
    const turn = ++turns.current.started
    const outcome = await load().then(
      (value) => ({ value }),
      (thrown: unknown) => ({ error: BrokerError.from(thrown) }),
    )
    if (turn < turns.current.shown) return
    turns.current.shown = turn
    setState((last) => ({ from: load, value: last.from === load ? last.value : undefined, ...outcome }))
  }, [load])
  useEffect(() => {
    void reload()
    const timer = period === undefined ? undefined : setInterval(() => void (document.hidden || reload()), period)
    return () => clearInterval(timer)
  }, [reload, period])
  const current = state.from === load ? state : {}
  return { value: current.value, error: current.error, reload }
}

export interface Action {
  /** What is being waited for. */
  waiting: string | undefined
  done: string | undefined
  error: BrokerError | undefined
  /** Does nothing while another is running. `work` resolves to what to say afterwards. */
  run: (waiting: string, work: () => Promise<string | undefined>) => void
}

export function useAction(after?: () => Promise<void>): Action {
  const [state, setState] = useState<Partial<Action>>({})
  const running = useRef(false)
  const finish = async (outcome: Partial<Action>): Promise<void> => {
    await after?.()
    running.current = false
    setState(outcome)
  }
  const run: Action['run'] = (waiting, work) => {
    if (running.current) return
    running.current = true
    setState({ waiting })
    work().then(
      (done) => finish({ done }),
      (thrown: unknown) => finish({ error: BrokerError.from(thrown) }),
    )
  }
  return { waiting: state.waiting, done: state.done, error: state.error, run }
}

const NEAR_END_PX = 40

/**
 * Keeps an element scrolled to the end of its one child as that grows, unless the reader has scrolled up. A change of
 * `restart` follows the end again.
 */
export function useFollowedEnd(restart: unknown): RefObject<HTMLDivElement | null> {
  const ref = useRef<HTMLDivElement>(null)
  useEffect(() => {
    const box = ref.current
    if (!box?.firstElementChild) return
    let end = 0
    const observer = new ResizeObserver(() => {
      const hadReachedEnd = box.scrollTop >= end - NEAR_END_PX
      end = box.scrollHeight - box.clientHeight
      if (hadReachedEnd) box.scrollTop = end
    })
    observer.observe(box)
    observer.observe(box.firstElementChild)
    return () => observer.disconnect()
  }, [restart])
  return ref
}

/** Unix seconds, anew each second. */
export function useNow(): number {
  const [now, setNow] = useState(Date.now())
  useEffect(() => {
    const timer = setInterval(() => setNow(Date.now()), 1000)
    return () => clearInterval(timer)
  }, [])
  return Math.floor(now / 1000)
}
