// Bundles the npm package's TypeScript with the generated glue, for browsers and for Node.
import { writeFileSync } from 'node:fs'
import { build } from 'esbuild'

const folder = 'wasm/package'
const shared = { bundle: true, target: 'es2022', logLevel: /** @type {const} */ ('warning') }
await build({
  ...shared,
  entryPoints: [`${folder}/src/browser.ts`],
  outdir: `${folder}/dist`,
  outExtension: { '.js': '.mjs' },
  splitting: true,
  minify: true,
  format: 'esm',
})
await build({
  ...shared,
  entryPoints: [`${folder}/src/node.ts`],
  outfile: `${folder}/dist/node.cjs`,
  format: 'cjs',
  platform: 'node',
})
// One copy serves import and require, so that both see the same BrokerError.
writeFileSync(`${folder}/dist/node.mjs`, "export * from './node.cjs'\n")
