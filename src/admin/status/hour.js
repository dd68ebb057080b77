// Draws the last hour, which the router keeps, so that it lasts over a reload of the page.

/** @typedef {{ served_bytes: number, upstream_bytes: number, requests: number, server_errors: number }} Point */

// The router has a point for each 10 s. The charts are as wide, and this high.
const POINTS = 360
const HEIGHT = 60

/**
 * Draws a whole and a part of it, to the same scale. Returns the whole's peak.
 * @param {Element} chart
 * @param {number[]} whole
 * @param {number[]} part
 */
export function draw (chart, whole, part) {
  const peak = Math.max(...whole, 0)
  const start = POINTS - whole.length
  const paths = chart.querySelectorAll('path')
  for (const [at, rates] of [whole, part].entries()) {
    const steps = rates.map((rate, nth) => `V${(HEIGHT - HEIGHT * rate / (peak || 1)).toFixed(1)} H${start + nth + 1}`)
    paths[at].setAttribute('d', `M${start},${HEIGHT} ${steps.join(' ')} V${HEIGHT} Z`)
  }
  return peak
}
