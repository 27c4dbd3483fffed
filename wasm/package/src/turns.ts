/** @internal Locks within one process. Each key's callers get their turns in order, and resolve to the release. */
export function turns(): (key: string) => Promise<() => void> {
  const last = new Map<string, Promise<void>>()
  return (key) =>
    new Promise((begin) => {
      const earlier = last.get(key) ?? Promise.resolve()
      last.set(
        key,
        earlier.then(() => new Promise((end) => begin(end))),
      )
    })
}
