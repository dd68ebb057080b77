// The table of the month's bill.

import { money, number, speed } from './words.js'

/** @typedef {{ commit: number, target: number, unbilled_intervals: number }} Percentile */
/** @typedef {{ link: string, so_far: number, forecast: number, saved: number, percentile?: Percentile | null }} Bill */
/** @typedef {{ start: number, end: number, links: Bill[] }} Month */

const DAY_SECONDS = 86_400

/**
 * @param {Month} month
 * @returns {Bill}
 */
export function total ({ links }) {
  /** @param {'so_far' | 'forecast' | 'saved'} key */
  const sum = key => links.reduce((all, bill) => all + bill[key], 0)
  return { link: 'All links', so_far: sum('so_far'), forecast: sum('forecast'), saved: sum('saved') }
}

/** @param {Month} month */
export function dates ({ start, end }) {
  const timeStyle = start % DAY_SECONDS === 0 && end % DAY_SECONDS === 0 ? undefined : 'short'
  const format = new Intl.DateTimeFormat('en-GB', { dateStyle: 'medium', timeStyle, timeZone: 'UTC' })
  return `from ${format.format(1000 * start)} to ${format.format(1000 * end)}, UTC`
}

/** @param {Bill} bill */
function terms ({ percentile }) {
  if (!percentile) return percentile === null ? 'by volume' : ''
  const { commit, target, unbilled_intervals: left } = percentile
  return `by percentile: ${speed(commit)} committed, ${speed(target)} expected, ${number(left)} unbilled intervals left`
}

/** @param {Month} month */
export function rows (month) {
  return [...month.links, ...month.links.length > 1 ? [total(month)] : []].flatMap(bill => {
    const [amounts, note] = [document.createElement('tr'), document.createElement('tr')]
    for (const text of [bill.link, ...[bill.so_far, bill.forecast, bill.saved].map(money)]) amounts.insertCell().append(text)
    Object.assign(note.insertCell(), { className: 'note', colSpan: 4, textContent: terms(bill) })
    return [amounts, note]
  })
}
