/** The legacy cryptography, against OpenSSL. */
import * as Redacted from "effect/Redacted"
import * as crypto from "node:crypto"
import { describe, expect, it } from "vitest"
import * as Legacy from "../../../../src/protocol/crypto/Legacy.ts"
import * as Rsa from "../../../../src/protocol/crypto/Rsa.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { hex, rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("legacy")

describe("legacy hybrid encryption (tor-spec §0.4)", () => {
  const key = Rsa.generate(suite, rng)
  const der = Buffer.from(Rsa.encodePrivateKey(Redacted.value(key.secret)))
  const oaep = { key: crypto.createPrivateKey({ key: der, format: "der", type: "pkcs1" }), oaepHash: "sha1" }
  const ctr = (secret: Uint8Array, input: Uint8Array) =>
    crypto.createCipheriv("aes-128-ctr", secret, Buffer.alloc(16)).update(input)

  it.each([0, 86])("is OAEP alone for %i bytes", (length) => {
    const message = rng(length)
    const encrypted = Legacy.hybridEncrypt(suite, rng, key.publicKey, message)
    expect(Bytes.copy(crypto.privateDecrypt(oaep, encrypted))).toEqual(message)
    expect(Legacy.hybridDecrypt(suite, key, crypto.publicEncrypt(oaep, message))).toEqual(message)
  })

  it.each([87, 128])("puts a key and 70 of %i bytes under OAEP, and the rest under AES", (length) => {
    const [message, secret] = [rng(length), rng(16)]
    const ours = Legacy.hybridEncrypt(suite, rng, key.publicKey, message)
    const head = crypto.privateDecrypt(oaep, ours.subarray(0, 128))
    expect(Bytes.concat([head.subarray(16), ctr(head.subarray(0, 16), ours.subarray(128))])).toEqual(message)
    const block = crypto.publicEncrypt(oaep, Bytes.concat([secret, message.subarray(0, 70)]))
    expect(
      Legacy.hybridDecrypt(suite, key, Bytes.concat([block, ctr(secret, message.subarray(70))])),
    ).toEqual(message)
  })

  it("refuses an RSA block that is altered, short or too large", () => {
    const encrypted = Legacy.hybridEncrypt(suite, rng, key.publicKey, rng(128))
    for (const bad of [
      encrypted.with(100, ~encrypted[100]!),
      encrypted.subarray(0, 127),
      encrypted.map(() => 255),
    ])
      expect(Legacy.hybridDecrypt(suite, key, bad)).toBeUndefined()
  })
})

describe("the legacy Diffie-Hellman group (RFC 2409 §6.2)", () => {
  const own = Legacy.dhGenerate(rng)
  const encode = (value: bigint) => hex(value.toString(16).padStart(256, "0"))

  it("agrees with OpenSSL's", () => {
    const peer = crypto.getDiffieHellman("modp2")
    const peerKey = encode(BigInt(`0x${peer.generateKeys("hex")}`))
    expect(encode(Legacy.DH_MODULUS)).toEqual(Bytes.copy(peer.getPrime()))
    expect(Legacy.dhAgree(own, peerKey)).toEqual(Bytes.copy(peer.computeSecret(own.publicKey)))
  })

  it("refuses degenerate keys", () => {
    for (const value of [0n, 1n, Legacy.DH_MODULUS - 1n, Legacy.DH_MODULUS])
      expect(Legacy.dhAgree(own, encode(value))).toBeUndefined()
    expect(Legacy.dhAgree(own, Uint8Array.of(5))).toBeUndefined()
  })
})
