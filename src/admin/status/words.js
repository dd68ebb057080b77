// Figures with their units. What is not a number is a dash.

/** @param {number} value */
export const number = value => Number.isFinite(value) ? value.toLocaleString('en', value < 1000 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 }) : '–'

/** @param {number} value */
export function money (value) {
  const amount = Math.round(Math.abs(value) * 1e4) / 1e4
  const sign = value < 0 && amount > 0 ? '-' : ''
  return sign + (amount >= 1 && amount < 1000 ? amount.toFixed(2) : number(amount))
}

/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 */
function scaled (value, step, units) {
  const power = Math.min(Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)), units.length - 1)
  return Number.isFinite(value) ? `${number(value / step ** power)} ${units[power]}` : '–'
}

/** @param {number} bytes */
export const size = bytes => scaled(bytes, 1024, ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'])

/** @param {number} bytesPerSecond */
export const speed = bytesPerSecond => scaled(8 * bytesPerSecond, 1000, ['b/s', 'kb/s', 'Mb/s', 'Gb/s', 'Tb/s'])

/** @param {number} seconds */
export const wait = seconds => scaled(seconds * 1e6, 1000, ['µs', 'ms', 's'])

/** @param {number} share */
export const percent = share => Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : '–'

/** @param {number} seconds */
export function age (seconds) {
  if (seconds >= 172_800) return `${Math.floor(seconds / 86_400)} days`
  return seconds >= 7200 ? `${Math.floor(seconds / 3600)} h` : `${Math.max(0, Math.floor(seconds / 60))} min`
}

/** @param {string} name */
export function readable (name) {
  try {
    return decodeURI(name).replace(/\p{C}/gu, encodeURI)
  } catch {
    return name
  }
}
