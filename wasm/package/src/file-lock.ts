// A lock between processes. Node has no flock, so a holder shows that it lives by touching a folder, and one that
// stops doing so is taken for dead. It may only have been paused. So a holder writes by moving files out of that same
// folder, and removing the folder both frees the lock and stops its writes.
//
// The calls are synchronous, so that a program that exits straight after a release leaves no lock behind.
import { randomUUID } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

const TOUCH_EVERY_MS = 1000
const DEAD_AFTER_MS = 10_000
const POLL_MS = 10
/** A file that those who wait leave in the holder's folder. */
const WANTED = 'wanted'

/** @internal */
export interface FileLock {
  /** The holder's own folder, which is gone once the lock is lost. */
  folder: string
  /** Resolves when this process may ask again. Without that pause, a busy one would never let another in. */
  release(): Promise<void>
}

const remove = (folder: string): void => rmSync(folder, { recursive: true, force: true })

function touch(folder: string): void {
  try {
    utimesSync(folder, new Date(), new Date())
  } catch {
    // The lock is lost, which the next write reports.
  }
}

/** Removes a dead holder's folder, and tells a live one that it is waited for. */
function nudge(holder: string): void {
  try {
    if (Math.abs(Date.now() - statSync(holder).mtimeMs) > DEAD_AFTER_MS) remove(holder)
    else writeFileSync(join(holder, WANTED), '', { flag: 'wx', mode: 0o600 })
  } catch (error) {
    // It has left, has been told already, or has woken up.
    if (!['ENOENT', 'EEXIST', 'ENOTEMPTY'].includes(String((error as NodeJS.ErrnoException).code))) throw error
  }
}

function held(folder: string): FileLock {
  const touching = setInterval(touch, TOUCH_EVERY_MS, folder).unref()
  return {
    folder,
    async release() {
      clearInterval(touching)
      const wanted = existsSync(join(folder, WANTED))
      try {
        remove(folder)
      } catch {
        // A note arrived just then. If this fails too, the lock lapses by itself.
        await rm(folder, { recursive: true, force: true, maxRetries: 3, retryDelay: POLL_MS }).catch(() => undefined)
      }
      if (wanted) await sleep(2 * POLL_MS)
    },
  }
}

/** @internal Waits until `lock`, a folder, holds nothing but a folder of this caller's. */
export async function takeFileLock(lock: string): Promise<FileLock> {
  // Dot files are a file browser's.
  const holders = (): string[] => readdirSync(lock).filter((name) => !name.startsWith('.'))
  mkdirSync(lock, { recursive: true, mode: 0o700 })
  for (;;) {
    const others = holders()
    if (others.length === 0) {
      // Of two that enter at once, at least one sees the other and leaves.
      const name = randomUUID()
      mkdirSync(join(lock, name), { mode: 0o700 })
      if (holders().join() === name) return held(join(lock, name))
      await held(join(lock, name)).release()
    }
    for (const name of others) nudge(join(lock, name))
    await sleep(POLL_MS * (0.5 + Math.random() / 2))
  }
}
