// Paths are from the top of the checkout, where .ci/run runs this.

import js from '@eslint/js'
import globals from 'globals'

export default [
  js.configs.recommended,
  { files: ['src/**/*.js', 'tests/web/player.js'], languageOptions: { globals: { ...globals.browser, Hls: 'readonly' } } },
  { files: ['tests/web/{cache-tests,express,ndn,problems,status}.js'], languageOptions: { globals: globals.node } }
]
