/** The CPU time that each relay cipher takes for one cell at one hop: `npx tsx bench/cipher.ts`. */
import { randomBytes } from "node:crypto"
import { nobleSuite } from "../src/protocol/crypto/NobleSuite.ts"
import type { Suite } from "../src/protocol/crypto/Suite.ts"
import * as Cgo from "../src/protocol/relay-crypto/Cgo.ts"
import * as Uiv from "../src/protocol/relay-crypto/cgo/Uiv.ts"
import type { RelayCipher } from "../src/protocol/relay-crypto/RelayCipher.ts"
import * as Tor1 from "../src/protocol/relay-crypto/Tor1.ts"
import * as Fallback from "../src/runtime/node/crypto/cgo/Fallback.ts"
import { nodeSuite } from "../src/runtime/node/crypto/NodeSuite.ts"
import { PAYLOAD_LENGTH } from "../src/spec/Cell.ts"
import { median } from "./measure.ts"

const ROUNDS = 21

const microseconds = (run: () => void) => {
  const before = process.cpuUsage()
  run()
  const { system, user } = process.cpuUsage(before)
  return system + user
}

/** Gives a round: a relay originates `cells` cells, and a client recognizes them one by one. */
const download = (cipher: RelayCipher, suite: Suite, cells: number) => {
  const keys = randomBytes(cipher.keyLength)
  const [{ outbound }, { inbound }] = [
    cipher.make(suite, keys, "responder"),
    cipher.make(suite, keys, "initiator"),
  ]
  const bodies = Array.from({ length: cells }, () => new Uint8Array(PAYLOAD_LENGTH))
  return () => {
    for (const body of bodies) body.fill(0)
    const relay = microseconds(() => bodies.forEach((body) => outbound.originate("Relay", body)))
    const client = microseconds(() => {
      if (!bodies.every((body) => inbound.decrypt("Relay", body, true)))
        throw new Error("A cell was not recognized.")
    })
    return { relay: relay / cells, client: client / cells }
  }
}

const firstUse = microseconds(() =>
  Cgo.relay.make(nodeSuite, new Uint8Array(Cgo.relay.keyLength), "initiator"),
)
console.log(`Assembling and compiling CGO: ${(firstUse / 1000).toFixed(1)} ms`)

const withoutWasm: Suite = { ...nodeSuite, uiv: (keys) => Uiv.make(Fallback.primitives, keys) }
const table: Record<string, Record<string, number>> = {}
for (const [name, suite, cells] of [
  ["Node", nodeSuite, 4000],
  ["Node, CGO without WebAssembly", withoutWasm, 500],
  ["noble", nobleSuite, 500],
] as const) {
  const [tor1, cgo] = [download(Tor1.relay, suite, cells), download(Cgo.relay, suite, cells)]
  const rounds = Array.from({ length: ROUNDS }, () => ({ tor1: tor1(), cgo: cgo() }))
  for (const end of ["client", "relay"] as const) {
    const of = (value: (round: (typeof rounds)[number]) => number) =>
      Number(median(rounds.map(value)).toFixed(2))
    table[`${name}: ${end}`] = {
      "tor1, µs": of(({ tor1 }) => tor1[end]),
      "CGO, µs": of(({ cgo }) => cgo[end]),
      ratio: of(({ cgo, tor1 }) => cgo[end] / tor1[end]),
    }
  }
}
console.table(table)
