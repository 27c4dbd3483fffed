// Which store a broker in Node gets when it is given none.
import { randomBytes } from 'node:crypto'
import { accessSync, constants, mkdirSync } from 'node:fs'
import { homedir } from 'node:os'
import { isAbsolute, join, resolve } from 'node:path'
import { fileStore } from './file-store.js'
import type { Store } from './store.js'
import { turns } from './turns.js'

/** Beside the command's own `tabs`, and not in it: the command takes locks that Node cannot. */
const FOLDER = 'node-tabs'

/** Brokers on one folder share its store, and so wait for each other without polling. */
const stores = new Map<string, Store>()
let memory: Store | undefined

/** Where the `infertab` command has it. */
function home(): string {
  const { INFERTAB_HOME, APPDATA, XDG_DATA_HOME = '' } = process.env
  if (INFERTAB_HOME) return resolve(INFERTAB_HOME)
  if (process.platform === 'win32') return join(APPDATA ?? join(homedir(), 'AppData', 'Roaming'), 'infertab')
  if (process.platform !== 'darwin' && isAbsolute(XDG_DATA_HOME)) return join(XDG_DATA_HOME, 'infertab')
  // An empty HOME must not put a secret in the working folder.
  if (!isAbsolute(homedir())) throw new Error('there is no home folder')
  return join(homedir(), process.platform === 'darwin' ? 'Library/Application Support' : '.local/share', 'infertab')
}

function memoryStore(): Store {
  const [values, secret] = [new Map<string, string>(), randomBytes(32)]
  return {
    lock: turns(),
    get: (key) => Promise.resolve(values.get(key)),
    set: (key, value) => Promise.resolve(void values.set(key, value)),
    secret: () => Promise.resolve(secret),
  }
}

/** @internal Files, or where they cannot be written, as on a serverless host, memory that the process shares. */
export function nodeStore(): Store {
  try {
    const folder = join(home(), FOLDER)
    mkdirSync(folder, { recursive: true, mode: 0o700 })
    accessSync(folder, constants.W_OK)
    const store = stores.get(folder) ?? fileStore(folder)
    stores.set(folder, store)
    return store
  } catch (error) {
    if (!memory) {
      process.emitWarning(
        `infertab cannot write its store (${(error as Error).message}), so grants and the budget spent last only as ` +
          'long as this process. Set INFERTAB_HOME to a folder that lasts, or pass `store`',
        { code: 'INFERTAB_STORE_IN_MEMORY' },
      )
    }
    return (memory ??= memoryStore())
  }
}
