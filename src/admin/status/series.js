// One reading of /metrics, and what has changed between two.

/** @typedef {Record<string, string>} Labels */

export class Reading {
  /** @param {string} text */
  constructor (text) {
    this.seconds = performance.now() / 1000
    /** @type {Map<string, { labels: Labels, value: number }[]>} */
    this.series = new Map()
    for (const [, name, labels = '', value] of text.matchAll(/^(?:forebay_)?(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
      const pairs = [...labels.matchAll(/(\w+)="((?:\\.|[^"\\])*)"/g)].map(([, key, own]) => [key, own.replace(/\\(.)/g, '$1')])
      this.series.set(name, [...this.series.get(name) ?? [], { labels: Object.fromEntries(pairs), value: Number(value) }])
    }
  }

  /**
   * @param {string} name
   * @param {Labels} wanted
   */
  sum (name, wanted = {}) {
    const matching = (this.series.get(name) ?? []).filter(({ labels }) => Object.keys(wanted).every(key => labels[key] === wanted[key]))
    return matching.reduce((sum, { value }) => sum + value, 0)
  }

  /**
   * The values of one label, but for the one that stands for none.
   * @param {string} name
   * @param {string} key
   */
  values (name, key) {
    return [...new Set((this.series.get(name) ?? []).map(({ labels }) => labels[key]))].filter(value => value !== 'none')
  }
}

export class Change {
  /**
   * @param {Reading} before
   * @param {Reading} now
   */
  constructor (before, now) {
    this.before = before
    this.now = now
  }

  /**
   * Per second.
   * @param {string} name
   * @param {Labels} wanted
   */
  rate (name, wanted = {}) {
    return Math.max(0, this.now.sum(name, wanted) - this.before.sum(name, wanted)) / (this.now.seconds - this.before.seconds || 1)
  }

  /**
   * Of a histogram; NaN if nothing has happened.
   * @param {string} name
   * @param {number} share
   * @param {Labels} wanted
   */
  quantile (name, share, wanted = {}) {
    const rank = share * this.rate(`${name}_count`, wanted)
    let [low, below] = [0, 0]
    for (const le of rank > 0 ? this.now.values(`${name}_bucket`, 'le') : []) {
      const count = this.rate(`${name}_bucket`, { ...wanted, le })
      if (count >= rank) return le === '+Inf' ? low : low + (Number(le) - low) * (rank - below) / (count - below);
      [low, below] = [Number(le), count]
    }
    return NaN
  }
}
