import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'

export default defineConfig(
  { ignores: ['target', '.tools', 'contracts', '**/site-packages', 'wasm/package/core', 'wasm/package/dist'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['wasm/tests/**'], languageOptions: { globals: globals.browser } },
  { files: ['wasm/tests/**/*.mts'], extends: [typescript.configs.recommended] },
  {
    files: ['wasm/{package,console}/src/**/*.{ts,tsx}'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
  },
)
