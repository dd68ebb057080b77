// Prints the status page's state and problems once they include TEXT: node problems.js URL TEXT
// It waits until the page has a point of the last hour, and reads them after a reload of the page.

import { execSync } from 'node:child_process'

import { chromium } from 'playwright-core'

const [url, hasText] = process.argv.slice(2)
const browser = await chromium.launch({
  executablePath: execSync('command -v chromium', { encoding: 'utf8' }).trim(),
  args: ['--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1']
})
const page = await browser.newPage()
page.setDefaultTimeout(50_000)
await page.goto(url)
await page.locator('#hour-requests-note', { hasText: /peak [\d.,]*[1-9]/ }).waitFor()
await page.reload()
await page.locator('#problems', { hasText }).waitFor()
const texts = await Promise.all(['#state', '#problems', '#hour-requests-note'].map(id => page.locator(id).innerText()))
await browser.close()
console.log(JSON.stringify(texts))
