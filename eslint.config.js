import js from '@eslint/js'
import globals from 'globals'

export default [
  { ignores: ['target', '.tools', 'contracts'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
]
