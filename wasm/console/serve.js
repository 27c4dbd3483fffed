// Builds the console, and serves it on loopback for the chain that the environment names.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build, preview } from 'vite'

const { INFERTAB_RPC_URL: rpcUrl, INFERTAB_LEDGER: ledger, PORT: port = '4173' } = process.env
const outDir = mkdtempSync(join(tmpdir(), 'infertab-console-'))
process.on('exit', () => rmSync(outDir, { recursive: true, force: true }))
process.on('SIGINT', () => process.exit(0))

/** @type {import('vite').InlineConfig} */
const site = {
  root: fileURLToPath(new URL('.', import.meta.url)),
  base: './',
  configFile: false,
  logLevel: 'warn',
  build: { outDir, emptyOutDir: true },
}
await build(site)
writeFileSync(join(outDir, 'config.json'), JSON.stringify({ rpcUrl, ledger }))
const server = await preview({ ...site, preview: { host: '127.0.0.1', port: Number(port), cors: false } })
console.log(`The console is at ${server.resolvedUrls?.local[0]}`)
