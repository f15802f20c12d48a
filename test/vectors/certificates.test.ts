/** The known answers are from a CERTS cell in Arti's crates/tor-cert/tests. */
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Certificates from "../../src/protocol/crypto/Certificates.ts"
import * as Ed25519 from "../../src/protocol/crypto/Ed25519.ts"
import * as Rsa from "../../src/protocol/crypto/Rsa.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { Ed25519Certificate } from "../../src/spec/Certificate.ts"
import { DAY, HOUR, problem, right } from "../support/relays.ts"
import { hex, rngOf, suites } from "../support/suites.ts"

const IDENTITY = "DCB604DB2034B00FD16986D4ADB9D16B21CB4E4457A33DEC0F538903683E96E9"
const SIGNING = "F82294B866A31F01FC5D0DA8572850A9B929545C3266558D7D2316E3B74172B0"
const TLS_DIGEST = "B4FD606B64E4CBD466B8D76CB131069BAE6F3AA1878857C9F624E31D77A799B8"

const withExtension = (extension: string) =>
  hex(`01 04 0006CC2A 01 ${SIGNING} 01 ${extension}
    FF1A5203FA27F86EF7528D89A0845D2520166E340754FFEA2AAE0F612B7CE5DA
    094A0236CDAC45034B0B6842C18E7F6B51B93A3CF7E60663B8AD061C30A62602`)
const signing = withExtension(`0020 04 00 ${IDENTITY}`)
const link = hex(`01 05 0006C98A 03 ${TLS_DIGEST} 00
  7173E5F8068431D0D3F5EE16B4C9FFD59DF373E152A87281BAE744AA5FCF7217
  1BF4B27C4E8FC1C6A9FC5CA11058BC49647063D7903CFD9F512F89099B27BC0C`)
const cross = hex(`${IDENTITY} 0006DA3A 80
  5CF6006F9179066534DE6B45AD47A5C469063EE462762723396DC9F25452A0A5
  2DA3F5087DD239F2A311F6B0D4DFEFF4ABD089DC3D0237A0ABAB19EB2045B91C
  DCAF04BE0A72D548A27BF2E77BD876ECFE5E1BE622350DA6BF31F6E306ED8964
  88DD5B39409B23FC3EB7B2C9F7328EB18DA36D54D80575899EA6507CCBFCDF1F`)
const rsaKey = (byte: string) =>
  Rsa.decodePublicKey(
    hex(`30818902818100d38b1e6ceb946e0db0751f4cbace3dcb9688b6c25304227b4710c35afb73627e50500f5913e158b6
      21802612d1c75827003703338375237552eb3cd3c12f6ab3604e60c1a2d26bb1fbad206ff023969a90909d6a65a5458a53
      12c26ebd ${byte} 3dad30302d4515cdcd264146ac18e6fc60a04bd3ec327f04294d96ba5aa25b464c3f0203010001`),
  )!

const now = Date.parse("2020-09-25T02:13:20Z")
const expires = Date.parse("2020-10-26T18:00:00Z")

const flipped = (bytes: Uint8Array, at: number) => bytes.with(at, bytes[at]! ^ 1)

describe.each(suites)("on the $name suite", (suite) => {
  const verify = (bytes: Uint8Array, expected: Partial<Certificates.Expectation> = {}) =>
    Certificates.verify(suite, bytes, { type: "SIGNING_KEY", signer: "embedded", now, ...expected })

  describe("a real chain", () => {
    it("gives the signing key, the TLS digest and the Ed25519 identity", () => {
      expect(right(verify(signing))).toEqual({ key: hex(SIGNING), signer: hex(IDENTITY), expires })
      expect(right(verify(link, { type: "TLS_LINK", signer: hex(SIGNING) }))).toEqual({
        key: hex(TLS_DIGEST),
        signer: hex(SIGNING),
        expires: Date.parse("2020-09-28T18:00:00Z"),
      })
      expect(right(Certificates.verifyCross(suite, cross, rsaKey("3a"), now))).toEqual(hex(IDENTITY))
      expect(right(Ed25519Certificate.encode(right(Ed25519Certificate.decode(signing))))).toEqual(signing)
    })

    it("fails with any byte changed", () => {
      for (const at of signing.keys())
        expect(Either.isLeft(verify(flipped(signing, at))), `byte ${at}`).toBe(true)
      for (const at of cross.keys()) {
        expect(Either.isLeft(Certificates.verifyCross(suite, flipped(cross, at), rsaKey("3a"), now))).toBe(
          true,
        )
      }
    })
  })

  describe("an Ed25519 certificate", () => {
    const signer = Ed25519.fromSeed(rngOf("signer")(32))
    const named = { type: "SIGNED_WITH_KEY", flags: 0, data: signer.publicKey } as const

    /** Well signed, so that only the changed field can be the reason. */
    const signed = (change: Partial<Ed25519Certificate>) => {
      const fields = { ...right(Ed25519Certificate.decode(signing)), extensions: [named], ...change }
      const body = right(Ed25519Certificate.encode(fields)).subarray(0, -64)
      return Bytes.concat([body, Ed25519.sign(signer, body)])
    }
    const unknown = (flags: number) => signed({ extensions: [named, { type: 9, flags, data: Bytes.empty }] })

    it.each([
      ["another type", signing, { type: "LINK_AUTH" }, /has type SIGNING_KEY/],
      ["another kind of key", signed({ keyType: "X509_SHA256" }), {}, /wrong kind of key/],
      [
        "an RSA digest for TLS",
        signed({ type: "TLS_LINK", keyType: "RSA_SHA256" }),
        { type: "TLS_LINK" },
        /wrong kind/,
      ],
      ["an unknown critical extension", unknown(1), {}, /critical extension/],
      ["no signer", link, { type: "TLS_LINK" }, /does not name its signer/],
      ["a signer other than the expected", signing, { signer: hex(SIGNING) }, /names another signer/],
      [
        "two signers",
        signed({ extensions: [named, { ...named, data: hex(IDENTITY) }] }),
        {},
        /another signer/,
      ],
      ["a signer's key of 33 bytes", withExtension(`0021 04 00 ${IDENTITY} FF`), {}, /bad signature/],
      ["another's signature", link, { type: "TLS_LINK", signer: hex(IDENTITY) }, /bad signature/],
      ["another version", signing.with(0, 3), {}, /Ed25519Certificate/],
      ["a byte too few", signing.subarray(0, -1), {}, /Ed25519Certificate/],
      ["a byte too many", Bytes.concat([signing, Uint8Array.of(0)]), {}, /Ed25519Certificate/],
    ] as const)("is rejected with %s", (_, bytes, expected, message) => {
      expect(problem(verify(bytes, expected))).toMatch(message)
    })

    it("may have an unknown extension that is not critical, or an older tor's key type", () => {
      expect(right(verify(unknown(0))).key).toEqual(hex(SIGNING))
      expect(right(verify(signed({ type: "TLS_LINK" }), { type: "TLS_LINK" })).key).toEqual(hex(SIGNING))
    })

    it("expires, and tells how long ago only if it is well signed", () => {
      const late = (bytes: Uint8Array) => right(Either.flip(verify(bytes, { now: expires + DAY })))
      expect(right(verify(signing, { now: expires })).expires).toBe(expires)
      expect(late(signing).clockOffset).toBe(DAY)
      expect(late(flipped(signing, 100)).clockOffset).toBeUndefined()
    })

    it("is made with its expiry rounded up to the hour", () => {
      const statement = { type: "SIGNING_KEY", key: hex(SIGNING), expires: expires - HOUR + 1 } as const
      expect(Certificates.sign(signer, { ...statement, embedSigner: true })).toEqual(signed({}))
      expect(Certificates.sign(signer, { ...statement, embedSigner: false })).toEqual(
        signed({ extensions: [] }),
      )
    })
  })

  describe("a cross-certificate", () => {
    it.each([
      ["another key", cross, rsaKey("6a"), now, /bad signature/],
      ["its time past", cross, rsaKey("3a"), 0x6da3a * HOUR + 1, /expired/],
      ["a byte too few", cross.subarray(0, -1), rsaKey("3a"), now, /RsaCrossCertificate/],
    ])("is rejected with %s", (_, bytes, key, at, message) => {
      expect(problem(Certificates.verifyCross(suite, bytes, key, at))).toMatch(message)
    })

    it("is made as the real one is", () => {
      const key = Rsa.generate(suite, rngOf("cross"))
      const made = Certificates.signCross(suite, key, hex(IDENTITY), 0x6da3a * HOUR)
      expect(made.subarray(0, 37)).toEqual(cross.subarray(0, 37))
      expect(right(Certificates.verifyCross(suite, made, key.publicKey, now))).toEqual(hex(IDENTITY))
    })
  })
})
