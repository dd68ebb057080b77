// Opens the status page at two widths, and prints what it shows: node status.js URL [DIRECTORY FOR PICTURES]

import { execSync } from 'node:child_process'

import { chromium } from 'playwright-core'

const [url, pictures] = process.argv.slice(2)
const browser = await chromium.launch({
  executablePath: execSync('command -v chromium', { encoding: 'utf8' }).trim(),
  args: ['--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1']
})
const report = { errors: [], elsewhere: [], widths: [] }
for (const [name, width, colorScheme] of [['desktop', 1132, 'light'], ['phone', 360, 'dark']]) {
  const page = await browser.newPage({ viewport: { width, height: 700 }, colorScheme })
  page.setDefaultTimeout(60_000)
  page.on('pageerror', error => report.errors.push(error.message))
  page.on('console', message => message.type() === 'error' && report.errors.push(message.text()))
  page.on('request', request => request.url().startsWith(url) || report.elsewhere.push(request.url()))
  await page.goto(url)
  await page.locator('#throughput', { hasText: /[kMG]b\/s/ }).waitFor()
  if (pictures) {
    await page.waitForTimeout(20_000)
    await page.screenshot({ path: `${pictures}/${name}.png`, fullPage: true })
  }
  report.widths.push(await page.locator('html').evaluate(html => html.scrollWidth))
  report.text = await page.locator('body').innerText()
  report.injected = await page.locator('li :not(span)').count()

  await page.route('**/metrics', route => route.fulfill({ status: 404 }))
  page.removeAllListeners('console')
  await page.locator('#state', { hasText: 'no answer' }).waitFor()
  await page.close()
}
await browser.close()
console.log(JSON.stringify(report))
