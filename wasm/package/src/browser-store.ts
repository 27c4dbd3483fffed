import type { Store } from './store.js'

const NAME = 'infertab'
const VERSION = 1
const SECRET = 'device secret'

function open(): Promise<IDBDatabase> {
  return new Promise((resolve, reject) => {
    const request = indexedDB.open(NAME, VERSION)
    request.onupgradeneeded = () => request.result.createObjectStore(NAME)
    request.onsuccess = () => resolve(request.result)
    request.onerror = () => reject(request.error ?? new Error('IndexedDB does not open'))
  })
}

async function transact<T>(mode: IDBTransactionMode, act: (values: IDBObjectStore) => IDBRequest): Promise<T> {
  const database = await open()
  try {
    const transaction = database.transaction(NAME, mode, { durability: 'strict' })
    const request = act(transaction.objectStore(NAME))
    return await new Promise((resolve, reject) => {
      transaction.oncomplete = () => resolve(request.result as T)
      transaction.onabort = () => reject(transaction.error ?? new Error('IndexedDB gave up'))
    })
  } finally {
    database.close()
  }
}

function lock(key: string): Promise<() => void> {
  return new Promise((resolve, reject) => {
    navigator.locks.request(`${NAME} ${key}`, () => new Promise<void>((release) => resolve(release))).catch(reject)
  })
}

/** The stored key cannot be exported, so a script can use it only while it runs on this origin. */
async function secret(): Promise<Uint8Array> {
  const release = await lock(SECRET)
  try {
    const stored = await transact<CryptoKey | undefined>('readonly', (values) => values.get(SECRET))
    const key = stored ?? (await crypto.subtle.generateKey({ name: 'HMAC', hash: 'SHA-256' }, false, ['sign']))
    if (!stored) await transact('readwrite', (values) => values.put(key, SECRET))
    return new Uint8Array(await crypto.subtle.sign('HMAC', key, new TextEncoder().encode(SECRET)))
  } finally {
    release()
  }
}

/** @internal IndexedDB and Web Locks, where both exist: in a browser, on HTTPS or localhost. */
export function browserStore(): Store | undefined {
  if (typeof indexedDB === 'undefined' || typeof navigator === 'undefined' || !('locks' in navigator)) return undefined
  return {
    lock,
    secret,
    get: (key) => transact('readonly', (values) => values.get(key)),
    set: (key, value) => transact('readwrite', (values) => values.put(value, key)),
  }
}
