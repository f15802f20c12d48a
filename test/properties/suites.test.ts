import * as crypto from "node:crypto"
import { ed25519, ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js"
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js"
import * as fc from "fast-check"
import { describe, expect, it, vi } from "vitest"
import * as Ed25519 from "../../src/protocol/crypto/Ed25519.ts"
import { nobleSuite } from "../../src/protocol/crypto/NobleSuite.ts"
import type { Suite } from "../../src/protocol/crypto/Suite.ts"
import { nodeSuite } from "../../src/runtime/node/crypto/NodeSuite.ts"
import * as RunningSha1 from "../../src/runtime/node/crypto/sha1/RunningSha1.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { bytes, check, chunked, mutated } from "../support/property.ts"
import { hex, rngOf, suites } from "../support/suites.ts"

/** Gives the answer, once both suites have given the same. */
const both = <A>(run: (suite: Suite) => A): A => {
  const answer = run(nobleSuite)
  expect(run(nodeSuite)).toStrictEqual(answer)
  return answer
}

const some = fc.uint8Array({ maxLength: 300, size: "max" })
const parts = fc.array(some, { maxLength: 4 })

const { Point } = ed25519
const [P, L] = [Point.Fp.ORDER, Point.Fn.ORDER]
const le = (value: bigint) => numberToBytesLE(value, 32)
const withTopBit = (point: Uint8Array) => point.with(31, point[31]! ^ 128)

describe("the noble and Node suites agree", () => {
  it("on every hash, however the input is split", () =>
    check(
      fc.property(parts, some, fc.nat(400), (input, key, length) => {
        const all = (suite: Suite, ...input: Array<Uint8Array>) => [
          suite.sha1(...input),
          suite.sha256(...input),
          suite.sha3_256(...input),
          suite.shake256(length, ...input),
          suite.hmacSha256(key, ...input),
        ]
        expect(both((suite) => all(suite, ...input))).toEqual(all(nodeSuite, Bytes.concat(input)))
      }),
    ))

  it.each(["sha1", "sha256", "sha3-256"] as const)(
    "on a running %s, which a peek or a clone leaves alone",
    (name) =>
      check(
        fc.property(parts, (input) => {
          const digests = both((suite) => {
            const hash = suite.runningHash(name)
            return input.map((part) => {
              const clone = hash.clone()
              clone.update(part)
              hash.update(part)
              expect(clone.peek()).toEqual(hash.peek())
              return Bytes.toHex(hash.peek())
            })
          })
          const prefixes = input.map((_, i) => Bytes.concat(input.slice(0, i + 1)))
          expect(digests).toEqual(
            prefixes.map((all) => Bytes.toHex(crypto.createHash(name).update(all).digest())),
          )
        }),
        40,
      ),
  )

  it("on a running SHA-1 of every length around a block, and of more than its memory holds", () => {
    const input = rngOf("long")(200_000)
    for (const first of [0, 1, 55, 56, 63, 64])
      for (const second of [...Array(130).keys(), 509, 32_767, 32_768, 32_769, 199_000]) {
        const hash = nodeSuite.runningHash("sha1")
        hash.update(input.subarray(0, first))
        hash.update(input.subarray(first, first + second))
        expect(Bytes.toHex(hash.peek())).toBe(Bytes.toHex(nobleSuite.sha1(input.subarray(0, first + second))))
      }
  })

  it("on a running SHA-1, with WebAssembly and without", async () => {
    // It would throw here, where the suite falls back in silence.
    expect(Bytes.toHex(RunningSha1.load()().peek())).toBe(Bytes.toHex(nobleSuite.sha1()))
    vi.resetModules()
    vi.stubGlobal("WebAssembly", undefined)
    try {
      const hash = (await import("../../src/runtime/node/crypto/NodeSuite.ts")).nodeSuite.runningHash("sha1")
      hash.update(Bytes.fromUtf8("abc"))
      expect(() => RunningSha1.load()).toThrow()
      expect(hash.peek()).toEqual(nobleSuite.sha1(Bytes.fromUtf8("abc")))
    } finally {
      vi.unstubAllGlobals()
    }
  })

  it("on AES-CTR, in any chunks, at any alignment, and where the counter carries", () => {
    const nearCarry = fc
      .tuple(fc.constantFrom(0, 8, 12), fc.nat(255))
      .map(([from, last]) => new Uint8Array(16).fill(255, from).with(15, last))
    const iv = fc.oneof(fc.constant(undefined), bytes(16), nearCarry)
    const length = fc.oneof(fc.nat(3100), fc.nat(110_000))
    const cuts = fc.array(fc.oneof(fc.nat(), fc.constantFrom(0, 1, 509, 1023, 1024, 1025, 3072)), {
      maxLength: 12,
    })
    check(
      fc.property(fc.oneof(bytes(16), bytes(32)), iv, length, cuts, (key, iv, length, cuts) => {
        const input = rngOf("plain")(length)
        const whole = crypto
          .createCipheriv(`aes-${key.length * 8}-ctr`, key, iv ?? new Uint8Array(16))
          .update(input)
        for (const suite of suites) {
          const stream = suite.aesCtr(key, iv)
          const output = Bytes.concat([Uint8Array.of(7), input, Uint8Array.of(7)])
          let at = 1
          for (const chunk of chunked(input, cuts)) stream.apply(output.subarray(at, (at += chunk.length)))
          expect(whole.equals(output.subarray(1, -1))).toBe(true)
          expect([output[0], output.at(-1)]).toEqual([7, 7])
        }
      }),
    )
  })

  it("on X25519, for any 32 bytes", () => {
    const edge = fc.constantFrom(le(0n), le(9n), le(P + 2n), le(2n ** 256n - 1n))
    check(
      fc.property(fc.oneof(bytes(32), edge), fc.oneof(bytes(32), edge), (secret, peer) => {
        both((suite) => [suite.x25519Public(secret), suite.x25519(secret, peer)])
      }),
      60,
    )
  })

  it("that an X25519 key of small order or the wrong length gives no secret", () => {
    const small = [0n, 1n, P - 1n, P, P + 1n]
      .map(le)
      .concat(
        hex("e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800"),
        hex("5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157"),
      )
    const wrongLength = [0, 31, 33].map((length) => new Uint8Array(length).fill(9))
    for (const peer of [...small, ...small.map(withTopBit), ...wrongLength]) {
      expect(both((suite) => suite.x25519(rngOf("secret")(32), peer))).toBeUndefined()
    }
  })

  it("on Ed25519 signatures, good and damaged", () => {
    const signed = bytes(32).map((seed) => {
      const [key, message] = [Ed25519.fromSeed(seed), seed.subarray(0, seed[0]! % 32)]
      return Bytes.concat([key.publicKey, Ed25519.sign(key, message), message])
    })
    const verify = (all: Uint8Array) =>
      both((suite) => suite.ed25519Verify(all.subarray(0, 32), all.subarray(96), all.subarray(32, 96)))
    check(
      fc.property(
        signed.chain((good) => fc.tuple(fc.constant(good), mutated(fc.constant(good)))),
        ([good, damaged]) => {
          expect(verify(good)).toBe(true)
          expect(verify(damaged)).toBe(Bytes.equal(good, damaged))
        },
      ),
      50,
    )
  })

  describe("on the Ed25519 signatures that libraries differ on", () => {
    const torsion = ED25519_TORSION_SUBGROUP.map((point) => Point.fromHex(point))
    const verify = (key: Uint8Array, signature: Uint8Array) =>
      both((suite) => suite.ed25519Verify(key, Bytes.empty, signature))

    /** A signature by the secret 5 and the nonce 7, with a point of small order added to either. */
    const crafted = (inKey = Point.ZERO, inCommitment = Point.ZERO) => {
      const key = Point.BASE.multiply(5n).add(inKey).toBytes()
      const commitment = Point.BASE.multiply(7n).add(inCommitment).toBytes()
      const challenge =
        bytesToNumberLE(crypto.createHash("sha512").update(commitment).update(key).digest()) % L
      const response = (7n + 5n * challenge) % L
      return { key, commitment, challenge, response, signature: Bytes.concat([commitment, le(response)]) }
    }

    it("a key of small order, in any spelling, verifies nothing", () => {
      const keys = [...torsion.map((point) => point.toBytes()), le(P), le(P + 1n)]
      for (const key of [...keys, ...keys.map(withTopBit)]) {
        for (const point of torsion) expect(verify(key, Bytes.concat([point.toBytes(), le(0n)]))).toBe(false)
      }
    })

    it("a response that is not reduced fails", () => {
      const { key, commitment, response, signature } = crafted()
      expect(verify(key, signature)).toBe(true)
      expect(verify(key, Bytes.concat([commitment, le(response + L)]))).toBe(false)
    })

    it("the cofactor is not cleared", () => {
      for (const inKey of torsion) {
        for (const inCommitment of torsion) {
          const { key, challenge, signature } = crafted(inKey, inCommitment)
          expect(verify(key, signature)).toBe(
            inKey
              .multiplyUnsafe(challenge % 8n)
              .add(inCommitment)
              .is0(),
          )
        }
      }
    })
  })

  it("on primes, Carmichael numbers and strong pseudoprimes", () => {
    check(
      fc.property(fc.oneof(fc.bigUintN(8), fc.bigUintN(80)), (n) => void both((suite) => suite.isPrime(n))),
      400,
    )
    for (const n of [0n, 1n, 561n, 2047n, 3215031751n, 3825123056546413051n]) {
      expect(both((suite) => suite.isPrime(n))).toBe(false)
    }
    for (const n of [2n, 37n, 41n, P, L]) expect(both((suite) => suite.isPrime(n))).toBe(true)
  })
})

it("an X25519 secret signs as the Ed25519 form of its public key (dir-spec appendix C)", () =>
  check(
    fc.property(bytes(32), (secret) => {
      const pair = Ed25519.fromX25519Secret(secret)
      const key = Ed25519.fromX25519Public(nodeSuite.x25519Public(secret), pair.publicKey[31]! >> 7 ? 1 : 0)!
      expect(nodeSuite.ed25519Verify(key, secret, Ed25519.sign(pair, secret))).toBe(true)
    }),
    20,
  ))
