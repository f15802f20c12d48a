import * as crypto from "node:crypto"
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js"
import * as Redacted from "effect/Redacted"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Rsa from "../../src/protocol/crypto/Rsa.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { bytes, check, mutated } from "../support/property.ts"
import { hex, rngOf, suite, suites } from "../support/suites.ts"

const key = Rsa.generate(suite, rngOf("rsa"))
const secret = Redacted.value(key.secret)
const privateDer = Rsa.encodePrivateKey(secret)
const pkcs1 = { format: "der", type: "pkcs1" } as const
const openssl = crypto.createPrivateKey({ key: Buffer.from(privateDer), ...pkcs1 })
const derOf = (key: crypto.KeyObject) => new Uint8Array(key.export(pkcs1))
const digest = suite.sha1(Bytes.empty)

describe.each(suites)("RSA on the $name suite", (suite) => {
  it("makes the same relay key from the same random bytes", () => {
    const made = Rsa.generate(suite, rngOf("rsa"))
    expect(Redacted.value(made.secret)).toEqual(secret)
    expect(Rsa.isRelayKey(made.publicKey)).toBe(true)
  })

  it("signs a bare digest as OpenSSL does", () =>
    check(
      fc.property(fc.oneof(bytes(20), bytes(32)), (digest) => {
        const signature = new Uint8Array(crypto.privateEncrypt(openssl, digest))
        expect(Rsa.sign(suite, key, digest)).toEqual(signature)
        expect(Rsa.verify(key.publicKey, digest, signature)).toBe(true)
      }),
      20,
    ))

  it("has a private operation that the public one undoes, at the edges too", () => {
    for (const value of [0n, 1n, 2n, secret.p, secret.q, secret.n - 1n]) {
      const block = numberToBytesBE(value, 128)
      expect(Rsa.publicOperation(key.publicKey, suite.rsaPrivate(secret, block))).toEqual(block)
    }
  })
})

describe("RSA keys", () => {
  it("are written as OpenSSL writes them", () => {
    expect(derOf(openssl)).toEqual(privateDer)
    expect(derOf(crypto.createPublicKey(openssl))).toEqual(key.publicKey.der)
  })

  it.each([1024, 2048])("of %i bits are read from OpenSSL", (modulusLength) => {
    const { privateKey, publicKey } = crypto.generateKeyPairSync("rsa", { modulusLength })
    const pair = Rsa.decodePrivateKey(derOf(privateKey))!
    expect(Rsa.decodePublicKey(derOf(publicKey))).toEqual(pair.publicKey)
    expect(Rsa.isRelayKey(pair.publicKey)).toBe(modulusLength === 1024)
    expect(new Uint8Array(crypto.publicDecrypt(publicKey, Rsa.sign(suite, pair, digest)))).toEqual(digest)
  })

  const n = Bytes.toHex(numberToBytesBE(secret.n, 128))
  it.each([
    ["trailing bytes", `308189 02818100${n} 0203010001 00`],
    ["a long form of a length", `30820089 02818100${n} 0203010001`],
    ["a padded integer", `30818a 02818100${n} 020400010001`],
    ["a negative modulus", `308188 028180${n} 0203010001`],
    ["an even modulus", `308189 02818100${n.slice(0, -1)}0 0203010001`],
    ["the exponent 1", `308187 02818100${n} 020101`],
    ["a third integer", `30818c 02818100${n} 0203010001 020101`],
    ["a short modulus", `3028 022100${n.slice(0, 63)}1 0203010001`],
  ])("are refused with %s", (_, der) => {
    expect(Rsa.decodePublicKey(hex(`308189 02818100${n} 0203010001`))).toEqual(key.publicKey)
    expect(Rsa.decodePublicKey(hex(der))).toBeUndefined()
  })

  it("that are damaged never throw, and never sign wrongly", () =>
    check(
      fc.property(mutated(fc.constantFrom(privateDer, key.publicKey.der)), (der) => {
        expect(Rsa.decodePublicKey(der)?.der ?? der).toEqual(der)
        const pair = Rsa.decodePrivateKey(der)
        if (pair) expect(Rsa.verify(key.publicKey, digest, Rsa.sign(suite, pair, digest))).toBe(true)
      }),
      300,
    ))
})

describe("an RSA signature", () => {
  const raw = (block: string) => suite.rsaPrivate(secret, hex(block))
  const [ff, sha1] = [(count: number) => "ff".repeat(count), Bytes.toHex(digest)]
  const good = raw(`0001 ${ff(105)} 00 ${sha1}`)

  it.each([
    ["encryption padding", raw(`0002 ${ff(105)} 00 ${sha1}`)],
    ["a flaw in its padding", raw(`0001 ${ff(50)} fe ${ff(54)} 00 ${sha1}`)],
    ["bytes after the digest", raw(`0001 ${ff(8)} 00 ${sha1} ${ff(97)}`)],
    ["a DigestInfo", new Uint8Array(crypto.sign("sha1", Bytes.empty, openssl))],
    ["a leading zero", Bytes.concat([Uint8Array.of(0), good])],
    ["no bytes", Bytes.empty],
  ])("fails with %s", (_, signature) => {
    expect(Rsa.verify(key.publicKey, digest, good)).toBe(true)
    expect(Rsa.verify(key.publicKey, digest, signature)).toBe(false)
  })

  it("fails with the modulus added to it", () => {
    const digests = Array.from({ length: 100 }, (_, i) => suite.sha1(Uint8Array.of(i)))
    const shifted = (digest: Uint8Array) => bytesToNumberBE(Rsa.sign(suite, key, digest)) + secret.n
    const fitting = digests.find((digest) => shifted(digest) < 2n ** 1024n)!
    expect(Rsa.verify(key.publicKey, fitting, numberToBytesBE(shifted(fitting), 128))).toBe(false)
  })
})
