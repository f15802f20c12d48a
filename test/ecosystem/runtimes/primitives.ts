/** Prints what each suite of primitives gives for the same inputs, good and bad. */
import { ed25519, ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js"
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js"
import { sha512 } from "@noble/hashes/sha2.js"
import * as Rsa from "../../../src/protocol/crypto/Rsa.ts"
import type { Suite } from "../../../src/protocol/crypto/Suite.ts"
import * as Cgo from "../../../src/protocol/relay-crypto/Cgo.ts"
import * as Bytes from "../../../src/spec/Bytes.ts"
import { hex, rngOf, suites } from "../../support/suites.ts"

const { Point } = ed25519
const [P, L] = [Point.Fp.ORDER, Point.Fn.ORDER]
const le = (value: bigint) => numberToBytesLE(value, 32)
const torsion = ED25519_TORSION_SUBGROUP.map((point) => Point.fromHex(point))

const input = rngOf("input")(100_000)
const [secret, peer] = [input.slice(0, 32), input.slice(32, 64)]

/** A key and a signature of the empty message, with a point of small order added to the commitment. */
const signed = (inCommitment = Point.ZERO, inResponse = 0n) => {
  const key = Point.BASE.multiply(5n).toBytes()
  const commitment = Point.BASE.multiply(7n).add(inCommitment).toBytes()
  const challenge = bytesToNumberLE(sha512(Bytes.concat([commitment, key])))
  return Bytes.concat([key, commitment, le(((7n + 5n * challenge) % L) + inResponse)])
}

const good = signed()
const forged = [
  // About half of the damaged keys are not on the curve.
  ...Array.from(good, (byte, i) => good.with(i, byte ^ 1)),
  ...torsion.filter((point) => !point.is0()).map((point) => signed(point)),
  ...torsion.map((point) => Bytes.concat([point.toBytes(), Point.ZERO.toBytes(), le(0n)])),
  signed(Point.ZERO, L),
]

const smallOrder = [0n, 1n, P - 1n, P, P + 1n]
  .map(le)
  .concat(hex("e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800"))

const resultsOf = (suite: Suite) => {
  const verifies = (all: Uint8Array) =>
    suite.ed25519Verify(all.subarray(0, 32), Bytes.empty, all.subarray(32))
  const hashes = [[], [input.subarray(1, 200)], [secret, input]].flatMap((parts) => [
    suite.sha1(...parts),
    suite.sha256(...parts),
    suite.sha3_256(...parts),
    suite.shake256(200, ...parts),
    suite.hmacSha256(secret, ...parts),
  ])
  const running = (["sha1", "sha256", "sha3-256"] as const).flatMap((name) => {
    const hash = suite.runningHash(name)
    return [509, 3, 40_000].map((length) => (hash.update(input.subarray(0, length)), hash.clone().peek()))
  })
  // The counter carries through all of its 128 bits.
  const streams = [16, 32].map((size) => {
    const [stream, bytes] = [
      suite.aesCtr(secret.subarray(0, size), new Uint8Array(16).fill(255)),
      input.slice(),
    ]
    for (const [from, to] of [[1, 510], [510, 50_001], [50_001, 50_002], [50_002]])
      stream.apply(bytes.subarray(from, to))
    return suite.sha256(bytes)
  })
  // These runtimes have a swizzle that the project's Node lacks.
  const cells = (["initiator", "responder"] as const).map((side) => {
    const [{ outbound }, bytes] = [Cgo.relay.make(suite, input, side), input.slice()]
    for (let at = 0; at + 509 <= bytes.length; at += 509)
      outbound.originate("Relay", bytes.subarray(at, at + 509))
    return suite.sha256(bytes)
  })
  const rsa = Rsa.sign(suite, Rsa.generate(suite, rngOf("rsa")), secret)
  return {
    values: [
      ...hashes,
      ...running,
      ...streams,
      ...cells,
      suite.x25519Public(secret),
      suite.x25519(secret, peer)!,
      rsa,
    ].map(Bytes.toHex),
    primes: [0n, 1n, 2n, 561n, 3215031751n, P].filter(suite.isPrime).map(String),
    goodSignature: verifies(good),
    forgedSignatures: forged.filter(verifies).length,
    zeroSecrets: smallOrder.filter((key) => suite.x25519(secret, key)).length,
  }
}

console.log(JSON.stringify(suites.map(resultsOf)))
