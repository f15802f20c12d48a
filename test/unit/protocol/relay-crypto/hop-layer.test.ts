import { createCipheriv, createHash } from "node:crypto"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as HopLayer from "../../../../src/protocol/relay-crypto/HopLayer.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { check } from "../../../support/property.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const ends = (cipher?: "relay" | "onion") => {
  const keys = Redacted.make(rngOf("hop")(128))
  return (["initiator", "responder"] as const).map((side) => HopLayer.make(suite, keys, side, cipher))
}
const data = (length: number) =>
  ({ _tag: "Data", streamId: 1, data: new Uint8Array(length).fill(1) }) as const

it("a message is followed by four zeros, and then by random bytes to the cell's end (tor-spec §6.1)", () => {
  const length = fc.oneof(fc.nat(498), fc.integer({ min: 490, max: 498 }))
  check(
    fc.property(
      fc.constantFrom("relay", "onion"),
      fc.array(length, { maxLength: 40, size: "max" }),
      (cipher, lengths) => {
        const [client, relay] = ends(cipher)
        const [rng, sameRng] = [rngOf("padding"), rngOf("padding")]
        // All are sealed before any is read, as they are when they wait for a socket.
        const cells = lengths.map((n) => Either.getOrThrow(HopLayer.seal(client, data(n), rng)))
        for (const [i, { body, tag }] of cells.entries()) {
          const free = 498 - lengths[i]
          const padding =
            free > 4 ? Bytes.concat([new Uint8Array(4), sameRng(free - 4)]) : new Uint8Array(free)
          expect([relay.unwrap(body, true), tag.length]).toEqual([tag, 20])
          expect(Bytes.toHex(body.subarray(11 + lengths[i]))).toBe(Bytes.toHex(padding))
        }
      },
    ),
    20,
  )
})

it.each([
  ["relay", "sha1", "aes-128-ctr", [0, 20, 40, 56, 72]],
  ["onion", "sha3-256", "aes-256-ctr", [0, 32, 64, 96, 128]],
] as const)(
  "a %s hop takes Df, Db, Kf and Kb from its keys in that order (§5.2.2)",
  (cipher, hash, aes, at) => {
    const [Df, Db, Kf, Kb] = [0, 1, 2, 3].map((i) => rngOf("hop")(128).subarray(at[i], at[i + 1]))
    const expected = (seed: Uint8Array, key: Uint8Array) => {
      const body = new Uint8Array(509)
      body.set(createHash(hash).update(seed).update(body).digest().subarray(0, 4), 5)
      return Bytes.toHex(createCipheriv(aes, key, new Uint8Array(16)).update(body))
    }
    const sealed = ends(cipher).map((end) => {
      const body = new Uint8Array(509)
      end.originate(body)
      return Bytes.toHex(body)
    })
    expect(sealed).toEqual([expected(Df, Kf), expected(Db, Kb)])
  },
)

it("a message that does not fit is refused, and the next is still understood", () => {
  const [client, relay] = ends()
  const rng = rngOf("too long")
  expect(Either.isLeft(HopLayer.seal(client, data(499), rng))).toBe(true)
  const { body, tag } = Either.getOrThrow(HopLayer.seal(client, data(1), rng))
  expect(relay.unwrap(body, true)).toEqual(tag)
})

it.each([1, 2])(
  "a cell with a good digest is not recognized if byte %i, in `recognized`, is not zero",
  (at) => {
    const [client, relay] = ends()
    const body = new Uint8Array(509).fill(1, at, at + 1)
    client.originate(body)
    expect(relay.unwrap(body, true)).toBeUndefined()
  },
)
