// Publishes or fetches a file with NDNts: node ndn.js publish|fetch ADDRESS NAME FILE

import { readFile, writeFile } from 'node:fs/promises'

import { Version } from '@ndn/naming-convention2'
import { enableNfdPrefixReg } from '@ndn/nfdmgmt'
import { TcpTransport, UdpTransport, UnixTransport } from '@ndn/node-transport'
import { Name } from '@ndn/packet'
import { Metadata, retrieveMetadata, serveMetadata } from '@ndn/rdr'
import { BufferChunkSource, fetch, serve } from '@ndn/segmented-object'

const HOUR_MS = 3600_000

/**
 * @param {URL} address
 * @returns {Promise<import('@ndn/fw').FwFace>}
 */
function connect ({ protocol, hostname, port, pathname }) {
  if (protocol === 'unix:') return UnixTransport.createFace({}, pathname)
  return (protocol === 'tcp:' ? TcpTransport : UdpTransport).createFace({}, hostname, Number(port))
}

const [verb, address, name, file] = process.argv.slice(2)
const face = await connect(new URL(address))
if (verb === 'publish') {
  enableNfdPrefixReg(face)
  const versioned = new Name(name).append(Version, Date.now())
  serve(versioned, new BufferChunkSource(await readFile(file)), { freshnessPeriod: HOUR_MS })
  serveMetadata(new Metadata(versioned), { freshnessPeriod: HOUR_MS })
} else {
  const metadata = await retrieveMetadata(name, { retx: 3 })
  await writeFile(file, await fetch(metadata.name))
  process.exit(0)
}
