import * as Redacted from "effect/Redacted"
import { generateKeyPairSync } from "node:crypto"
import * as Rsa from "../../src/protocol/crypto/Rsa.ts"
import * as X509 from "../../src/protocol/crypto/X509.ts"
import { rngOf, suite } from "./suites.ts"

/** A new RSA key, and a self-signed certificate of it. */
export const tlsCredentials = () => {
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 })
  const der = new Uint8Array(privateKey.export({ format: "der", type: "pkcs1" }))
  const key = Rsa.decodePrivateKey(der)!
  const certificate = X509.sign(suite, key, {
    key: key.publicKey,
    subject: "www.abcd.net",
    issuer: "www.abcd.com",
    serial: rngOf("serial")(8),
    notBefore: 0,
    notAfter: Date.UTC(2040, 0, 1),
  })
  return {
    certificate,
    privateKey: Redacted.make(der),
    pem: privateKey.export({ format: "pem", type: "pkcs1" }),
  }
}
