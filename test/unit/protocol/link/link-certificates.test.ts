import * as Either from "effect/Either"
import { expect, it } from "vitest"
import * as Certificates from "../../../../src/protocol/crypto/Certificates.ts"
import * as Ed25519 from "../../../../src/protocol/crypto/Ed25519.ts"
import * as Rsa from "../../../../src/protocol/crypto/Rsa.ts"
import * as X509 from "../../../../src/protocol/crypto/X509.ts"
import * as LinkCertificates from "../../../../src/protocol/link/LinkCertificates.ts"
import { DAY, START } from "../../../support/relays.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("link certificates")
const expires = START + DAY
const [identity, signingKey] = [Ed25519.fromSeed(rng(32)), Ed25519.fromSeed(rng(32))]
const rsaIdentity = Rsa.generate(suite, rng)
const keys = {
  rsaIdentity,
  ed25519Identity: identity.publicKey,
  signingKey,
  signingCertificate: Certificates.sign(identity, {
    type: "SIGNING_KEY",
    key: signingKey.publicKey,
    expires,
    embedSigner: true,
  }),
  tlsKey: rsaIdentity.publicKey,
}
const issue = (more = {}) => LinkCertificates.issue(suite, rng, { ...keys, ...more }, START, expires)

it("both chains prove the relay, and end at the TLS certificate that its listener already shows", () => {
  const { tlsCertificate } = issue()
  const { asInitiator, asResponder, authKey, own } = issue({ tlsCertificate })
  expect(
    Either.getOrThrow(LinkCertificates.verifyResponder(suite, asResponder, tlsCertificate, START)),
  ).toEqual(own)
  expect(Either.getOrThrow(LinkCertificates.verifyInitiator(suite, asInitiator, START))).toEqual({
    peer: own,
    authKey: authKey.publicKey,
  })
})

it("a TLS certificate has random names like C tor's, and starts on one of the last 180 midnights", () => {
  const certificates = [1, 2, 3].map(() => issue().tlsCertificate)
  for (const der of certificates)
    expect(Buffer.from(der).toString("latin1")).toMatch(
      /www\.[a-z2-7]{8,20}\.com[^]*www\.[a-z2-7]{8,20}\.net/,
    )
  const ages = certificates.map((der) => (START - Either.getOrThrow(X509.decode(der)).notBefore) / DAY)
  expect(ages.filter((age) => !Number.isInteger(age) || age < 1 || age > 180)).toEqual([])
  expect(new Set(ages).size).toBeGreaterThan(1)
})
