// Files, for Node. A file or folder appears under its name only when it is whole.
import { link, mkdir, mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import type { Disk } from './finetune.js'

async function withDraft(path: string, finish: (draft: string) => Promise<void>): Promise<void> {
  const parent = dirname(resolve(path))
  await mkdir(parent, { recursive: true })
  const draft = await mkdtemp(join(parent, '.infertab-'))
  await finish(draft).finally(() => rm(draft, { recursive: true, force: true }))
}

export const disk: Disk = {
  name: basename,
  read: (path) => readFile(path),
  write: (path, bytes) =>
    withDraft(path, async (draft) => {
      await writeFile(join(draft, 'file'), bytes, { flush: true })
      // Unlike a rename, a link never replaces a file.
      await link(join(draft, 'file'), path).catch(async (error: unknown) => {
        if (!(await readFile(path).catch(() => undefined))?.equals(bytes)) throw error
      })
    }),
  writeFolder: (path, files) =>
    withDraft(path, async (draft) => {
      for (const [name, bytes] of Object.entries(files)) await writeFile(join(draft, name), bytes, { flush: true })
      await rename(draft, path)
    }),
}
