// A store in one folder, which any number of processes on a machine can share.
import { randomBytes } from 'node:crypto'
import { open, readFile, rename } from 'node:fs/promises'
import { join } from 'node:path'
import { takeFileLock, type FileLock } from './file-lock.js'
import type { Store } from './store.js'
import { turns } from './turns.js'

const SECRET = 'device-secret'
const SECRET_VERSION = 1

async function sync(path: string, text?: string): Promise<void> {
  const file = await open(path, text === undefined ? 'r' : 'w', 0o600)
  try {
    if (text !== undefined) await file.writeFile(text)
    await file.sync()
  } finally {
    await file.close()
  }
}

function parseSecret(text: string, path: string): Uint8Array {
  let stored: { version?: unknown; secret?: unknown } = {}
  try {
    stored = Object(JSON.parse(text)) as object
  } catch {
    // The parser's message would quote the secret.
  }
  const { version, secret } = stored
  if (typeof version === 'number' && version !== SECRET_VERSION)
    throw new Error(`${path} has format ${version}, and this package reads format ${SECRET_VERSION}. Upgrade it`)
  if (version === SECRET_VERSION && typeof secret === 'string' && /^[0-9a-f]{64}$/.test(secret))
    return Buffer.from(secret, 'hex')
  throw new Error(`${path} is damaged. Move it away: it holds no money, and new grants replace the old`)
}

/** @internal Each key's value is in `KEY.json`, and its lock in `locks/KEY`. */
export function fileStore(folder: string): Store {
  const [turn, locks] = [turns(), new Map<string, FileLock>()]
  const pathOf = (key: string): string => join(folder, `${key}.json`)

  async function lock(key: string): Promise<() => void> {
    const next = await turn(key)
    const held = await takeFileLock(join(folder, 'locks', key)).catch((error: unknown) => {
      next()
      throw error
    })
    locks.set(key, held)
    return () => {
      locks.delete(key)
      void held.release().then(next)
    }
  }

  const get = (key: string): Promise<string | undefined> =>
    readFile(pathOf(key), 'utf8').catch((error: NodeJS.ErrnoException) => {
      if (error.code === 'ENOENT') return undefined
      throw error
    })

  async function set(key: string, value: string): Promise<void> {
    const held = locks.get(key)
    if (!held) throw new Error(`${pathOf(key)} is not locked`)
    const draft = join(held.folder, 'draft')
    try {
      await sync(draft, value)
      await rename(draft, pathOf(key))
    } catch (cause) {
      if ((cause as NodeJS.ErrnoException).code !== 'ENOENT') throw cause
      throw new Error(`this process stood still for so long that it lost its lock on ${pathOf(key)}. Try again`, {
        cause,
      })
    }
    // Windows cannot sync a folder.
    if (process.platform !== 'win32') await sync(folder)
  }

  async function createSecret(): Promise<string> {
    const release = await lock(SECRET)
    try {
      const stored = await get(SECRET)
      const text = stored ?? JSON.stringify({ version: SECRET_VERSION, secret: randomBytes(32).toString('hex') })
      if (stored === undefined) await set(SECRET, text)
      return text
    } finally {
      release()
    }
  }

  const secret = async (): Promise<Uint8Array> =>
    parseSecret((await get(SECRET)) ?? (await createSecret()), pathOf(SECRET))

  return { lock, get, set, secret }
}
