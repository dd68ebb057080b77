// Reads the metrics each second, and shows them. Names go into the page only as text.

import { draw } from './hour.js'
import { dates, rows, total } from './month.js'
import { Change, Reading } from './series.js'
import { age, money, number, percent, readable, size, speed, wait } from './words.js'

/** @typedef {{ links: Record<string, string>, recent: { name: string, bytes: number | null }[] | null }} Names */

/** @typedef {{ title: string, requests: number, bytes: number, misses: number }} Title */
/**
 * @typedef {object} Summary
 * @property {number} seconds
 * @property {string[]} problems
 * @property {number} requests
 * @property {number} server_errors
 * @property {{ reason: string, requests: number, meaning: string }[]} reasons
 * @property {{ route: string, requests: number, client_errors: number, server_errors: number, bytes: number, starvations: number }[]} routes
 * @property {{ link: string, requests: number, failures: number, mean_seconds: number | null }[]} links
 * @property {Title[]} titles_by_bytes
 * @property {Title[]} titles_by_misses
 * @property {import('./month.js').Month} month
 */

const INTERVAL_MS = 1000
const TIMEOUT_MS = 5000
// Rates are over so many readings.
const WINDOW = 4
const MAX_REASONS = 6
const NEEDS_TOKEN = "Paths are shown only with admin.token. Add #token=TOKEN to this page's address."

/** @type {Reading[]} */
let readings = []

/** @param {string} id */
const element = id => /** @type {HTMLElement} */ (document.getElementById(id))

/** @param {Record<string, string>} texts */
function show (texts) {
  for (const [id, text] of Object.entries(texts)) element(id).textContent = text
}

/**
 * @param {string} id
 * @param {{ name: string, side: string, isBad?: boolean, notes?: string[] }[]} rows
 * @param {string} otherwise
 */
function list (id, rows, otherwise) {
  /** @type {(className: string, textContent: string) => HTMLElement} */
  const span = (className, textContent) => Object.assign(document.createElement('span'), { className, textContent })
  const items = rows.map(({ name, side, isBad, notes = [] }) =>
    [span('', name), span(isBad === undefined ? '' : `badge ${isBad ? 'bad' : ''}`, side), ...notes.map(note => span('note', note))])
  const next = document.createElement('ul')
  for (const parts of items.length > 0 ? items : [[span('note', otherwise)]]) next.appendChild(document.createElement('li')).append(...parts)
  // So that a selection lasts while nothing changes.
  if (next.textContent !== element(id).textContent) element(id).replaceChildren(...next.children)
}

/** @param {Change} change */
function showFigures (change) {
  const served = change.rate('served_bytes_total')
  const requests = change.rate('requests_total') + change.rate('ndn_interests_total')
  const hits = change.rate('requests_total', { cache: 'hit' }) + change.rate('ndn_interests_total', { outcome: 'hit' })
  show({
    throughput: speed(served),
    hits: percent(1 - change.rate('served_bytes_total', { tier: 'upstream' }) / served),
    'hits-note': `${percent(hits / requests)} of ${number(requests)} requests a second`,
    wait: wait(change.quantile('first_byte_seconds', 0.5)),
    'wait-note': `99% within ${wait(change.quantile('first_byte_seconds', 0.99))}`
  })
}

/** @param {Change} change */
function showFlow (change) {
  const { now } = change
  const started = change.rate('served_bytes_total', { tier: 'sov' })
  const pipes = {
    fetched: change.rate('upstream_bytes_total'),
    written: change.rate('disk_written_bytes_total'),
    read: change.rate('disk_read_bytes_total'),
    served: change.rate('served_bytes_total') - started,
    started
  }
  const most = Math.max(...Object.values(pipes), 1)
  for (const [id, rate] of Object.entries(pipes)) {
    element(id).style.setProperty('--width', `${2 + 20 * Math.sqrt(rate / most)}px`)
    element(id).classList.toggle('idle', rate === 0)
    show({ [`${id}-rate`]: speed(rate) })
  }
  /** @param {string} region */
  const ram = region => [now.sum('ram_used_bytes', { region }), now.sum('ram_limit_bytes', { region })]
  const ssd = [now.sum('disk_stored_bytes'), now.sum('disk_size_bytes')]
  for (const [id, [used, limit]] of Object.entries({ swap: ram('swap'), sov: ram('sov'), ssd })) {
    element(`${id}-fill`).setAttribute('value', String(used / limit || 0))
    show({ [`${id}-note`]: limit > 0 ? `${size(used)} of ${size(limit)}` : 'none' })
  }
  const [inTime, late] = ['used', 'late'].map(outcome => change.rate('prefetch_batches_total', { outcome }))
  if (inTime + late > 0) element('swap-note').append(`; ${percent(inTime / (inTime + late))} read ahead in time`)
  show({
    'upstream-note': `${number(change.rate('upstream_requests_total'))} requests a second`,
    'viewers-note': `${number(now.sum('connections') + now.sum('ndn_faces'))} connections`
  })
}

/** @param {import('./hour.js').Point[]} points */
function showHour (points) {
  const bytes = draw(element('hour-bytes'), points.map(it => it.served_bytes), points.map(it => it.upstream_bytes))
  const requests = draw(element('hour-requests'), points.map(it => it.requests), points.map(it => it.server_errors))
  show({ 'hour-bytes-note': `peak ${speed(bytes)}`, 'hour-requests-note': `peak ${number(requests)} a second` })
}

/** @param {import('./month.js').Month} month */
function showMonth (month) {
  const all = total(month)
  show({ saved: money(all.saved), 'saved-note': `the bill is ${money(all.so_far)} so far`, 'month-note': dates(month) })
  const next = rows(month)
  if (next.map(row => row.textContent).join('') !== element('month').textContent) element('month').replaceChildren(...next)
}

/** @param {Summary} summary */
function showSummary (summary) {
  const { seconds, requests } = summary
  show({ 'throughput-note': `${percent(summary.server_errors / requests)} of the last minute's requests got 5xx` })
  list('routes', summary.routes.map(route => {
    const facts = [`${number(route.requests / seconds)} requests a second`, `${number(route.client_errors)} with 4xx`, `${number(route.server_errors)} with 5xx`]
    if (route.starvations > 0) facts.push(`${number(route.starvations)} stalls`)
    return { name: route.route, side: speed(route.bytes / seconds), notes: [facts.join(', ')] }
  }), 'No request.')
  list('reasons', summary.reasons.slice(0, MAX_REASONS).map(row =>
    ({ name: row.reason, side: percent(Math.min(1, row.requests / requests)), notes: [row.meaning.replaceAll('`', '')] })), 'None.')
  list('by-bytes', summary.titles_by_bytes.map(row => ({ name: readable(row.title), side: speed(row.bytes / seconds) })), 'None.')
  list('by-misses', summary.titles_by_misses.map(row => ({ name: readable(row.title), side: `${number(row.misses)} of ${number(row.requests)}` })), 'None.')
}

/**
 * @param {Change} change
 * @param {Names} names
 * @param {Summary} summary
 */
function showLists (change, names, summary) {
  const { now } = change
  const urls = new Map(Object.entries(names.links))
  list('links', now.values('upstream_up', 'link').map(link => {
    const minute = summary.links.find(row => row.link === link) ?? { requests: 0, failures: 0, mean_seconds: null }
    const state = now.sum('upstream_up', { link }) === 0 ? 'down' : minute.failures > minute.requests / 20 ? 'failing' : 'up'
    const facts = [
      `${speed(change.rate('upstream_bytes_total', { link }))} at ${number(now.sum('upstream_price', { link }))} a GB`,
      `${number(minute.failures)} of the last minute's ${number(minute.requests)} requests failed`,
      ...minute.mean_seconds === null ? [] : [`answers in ${wait(minute.mean_seconds)}`]
    ]
    return { name: link, side: state, isBad: state !== 'up', notes: [urls.get(link) ?? '', facts.join(', ')] }
  }), 'There is no origin. Give --origin URL, or a [[link]].')
  list('disks', now.values('disk_up', 'disk').map(disk => {
    const isBad = now.sum('disk_up', { disk }) === 0
    const fill = `${percent(now.sum('disk_stored_bytes', { disk }) / now.sum('disk_size_bytes', { disk }))} full`
    const latency = change.quantile('disk_read_seconds', 0.99, { disk })
    const facts = [fill, `${number(now.sum('disk_faults_total', { disk }))} faults`, ...latency >= 0 ? [`99% of reads within ${wait(latency)}`] : []]
    return { name: disk, side: isBad ? 'not in use' : 'up', isBad, notes: [facts.join(', ')] }
  }), 'There is no disk, so only RAM holds content.')
  if (names.recent === null) return ['recent', 'by-bytes', 'by-misses'].forEach(id => list(id, [], NEEDS_TOKEN))
  list('recent', names.recent.map(({ name, bytes }) => ({ name: readable(name), side: size(bytes ?? NaN) })), 'Nothing so far.')
}

/**
 * @param {string} state
 * @param {string[]} problems
 */
function showState (state, problems) {
  show({ state })
  element('state').classList.toggle('bad', state !== 'serving')
  list('problems', problems.map(text => ({ name: text.replaceAll('`', ''), side: '' })), '')
  element('notice').hidden = problems.length === 0
  document.body.classList.toggle('stale', state === 'no answer')
}

/**
 * @param {Reading} now
 * @param {string[]} problems
 */
function showProcess (now, problems) {
  const uptime = age(Date.now() / 1000 - now.sum('process_start_time_seconds'))
  show({ about: `${now.values('build_info', 'version')}, ${now.values('io_engine_info', 'engine')}, up ${uptime}` })
  showState(!now.sum('ready') ? 'not ready' : problems.length > 0 ? 'degraded' : 'serving', problems)
}

/** @param {string} path */
async function get (path) {
  // A browser keeps the address's fragment to itself.
  const token = location.hash.match(/^#token=(.+)/)?.[1]
  const headers = token === undefined ? undefined : { authorization: `Bearer ${decodeURIComponent(token)}` }
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) })
  if (!response.ok) throw new Error(response.statusText)
  return response.text()
}

async function refresh () {
  const answers = await Promise.all(['metrics', 'status/names.json', 'status/summary.json', 'status/hour.json'].map(get)).catch(() => null)
  setTimeout(refresh, INTERVAL_MS)
  if (answers === null) {
    readings = []
    return showState('no answer', ['The router does not answer. These figures are the last that it gave.'])
  }
  const now = new Reading(answers[0])
  readings = [...readings, now].slice(-WINDOW)
  const change = new Change(readings[0], now)
  const [names, summary, hour] = answers.slice(1).map(text => JSON.parse(text))
  showProcess(now, summary.problems)
  showSummary(summary)
  showMonth(summary.month)
  showHour(hour)
  showFigures(change)
  showFlow(change)
  showLists(change, names, summary)
}

refresh()
