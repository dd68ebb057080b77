// Runs the npm package http-cache-tests.
//
//   node cache-tests.js serve    its origin, on a free port of loopback
//   node cache-tests.js URL      its client against a cache; prints each required and optimal result as JSON

import { Server } from 'node:net'
import fetch from 'node-fetch'
import { getResults, runTests } from 'http-cache-tests/client/runner.mjs'
import { determineTestResult } from 'http-cache-tests/lib/display.mjs'
import suites from 'http-cache-tests/tests/index.mjs'

async function serve () {
  // As published, it listens on every interface.
  const listen = Server.prototype.listen
  Server.prototype.listen = function () {
    return listen.call(this, 0, '127.0.0.1', () => console.error(`serving on http://127.0.0.1:${this.address().port}/`))
  }
  Object.assign(process.env, { npm_config_protocol: 'http', npm_config_port: '0', npm_config_pidfile: '/dev/null' })
  await import('http-cache-tests/server/server.mjs')
}

async function run (cache) {
  await runTests(suites, fetch, false, cache)
  const results = getResults()
  const counted = suites.flatMap(suite => suite.tests).filter(test => !test.browser_only && test.kind !== 'check')
  console.log(JSON.stringify(counted.map(({ id, kind = 'required' }) => ({
    id,
    kind,
    passed: determineTestResult(suites, id, results)[2] === '✅',
    detail: results[id]
  }))))
}

await (process.argv[2] === 'serve' ? serve() : run(process.argv[2]))
