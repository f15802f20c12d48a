import * as Redacted from "effect/Redacted"
import { describe, expect, it, vi } from "vitest"
import * as Certificates from "../../../../src/protocol/crypto/Certificates.ts"
import * as Ed25519 from "../../../../src/protocol/crypto/Ed25519.ts"
import * as Rsa from "../../../../src/protocol/crypto/Rsa.ts"
import * as X25519 from "../../../../src/protocol/crypto/X25519.ts"
import * as ExtraInfos from "../../../../src/protocol/document/ExtraInfos.ts"
import * as Microdescriptors from "../../../../src/protocol/document/Microdescriptors.ts"
import * as RouterSignatures from "../../../../src/protocol/document/RouterSignatures.ts"
import * as ServerDescriptors from "../../../../src/protocol/document/ServerDescriptors.ts"
import * as Signing from "../../../../src/protocol/document/Signing.ts"
import * as Verification from "../../../../src/protocol/document/Verification.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Base64 from "../../../../src/spec/document/Base64.ts"
import * as ExitPolicy from "../../../../src/spec/document/ExitPolicy.ts"
import * as V2 from "../../../../src/spec/document/OnionDescriptorV2.ts"
import { Pool } from "../../../../src/spec/document/Pool.ts"
import * as Protocols from "../../../../src/spec/document/Protocols.ts"
import { ServerDescriptor, SIGNED_THROUGH } from "../../../../src/spec/document/ServerDescriptor.ts"
import {
  bytesOf,
  decoded,
  decodedAll,
  edited,
  HOUR,
  NOW,
  outcome,
  right,
  sampleNetwork,
  samples,
  text,
} from "../../../support/documents.ts"
import { rngOf, suite, suites } from "../../../support/suites.ts"

const rng = rngOf("descriptors")
const certify = (signer, type, key, expires = NOW + 48 * HOUR) =>
  Certificates.sign(signer, { type, key, expires, embedSigner: true })

const newKeys = () => {
  const [identity, signing] = [Ed25519.fromSeed(rng(32)), Ed25519.fromSeed(rng(32))]
  return {
    ...{
      rsaIdentity: Rsa.generate(suite, rng),
      tap: Rsa.generate(suite, rng),
      ntor: X25519.fromSecret(suite, rng(32)),
    },
    ...{
      ed25519Identity: identity.publicKey,
      signing,
      signingCertificate: certify(identity, "SIGNING_KEY", signing.publicKey),
    },
  }
}
const [keys, others] = [newKeys(), newKeys()]
const family = Ed25519.fromSeed(rng(32))
const description = {
  nickname: "relay",
  address: "192.0.2.1",
  orPort: 443,
  published: NOW,
  protocols: Protocols.of("Relay=2"),
}
const build = (more = {}, using = keys) => ServerDescriptors.build(suite, using, { ...description, ...more })

describe("a server descriptor", () => {
  const bytes = right(build())
  const [own, theirs] = [bytes, right(build({}, others))].map((one) => right(ServerDescriptor.decode(one)))

  /** What the relay's owner could sign. */
  const signed = (fields, using = keys) =>
    right(
      RouterSignatures.sign(suite, using, (lines) =>
        ServerDescriptor.encode({ ...own!, ...lines, ...fields }),
      ),
    )
  const rsaOnly = (fields) =>
    Signing.sign(
      suite,
      keys.rsaIdentity,
      right(ServerDescriptor.encode({ ...own!, ...fields })),
      SIGNED_THROUGH,
    )
  const tapStatement = Bytes.concat([suite.sha1(own!.identityKey), keys.ed25519Identity, Uint8Array.of(1, 2)])
  const ntorSigner = Ed25519.fromX25519Secret(Redacted.value(keys.ntor.secret))

  it.each(suites)("that we built is verified on $name", (using) => {
    expect(right(ServerDescriptors.verify(using, bytes, NOW))).toMatchObject({
      fingerprint: Bytes.toHex(suite.sha1(keys.rsaIdentity.publicKey.der)),
      ed25519Identity: keys.ed25519Identity,
      ntorOnionKey: keys.ntor.publicKey,
      descriptor: { exitPolicy: ExitPolicy.rejectAll, ipv6PortPolicy: undefined },
    })
  })

  it.each([
    ["no TAP key", { tapOnionKey: undefined, tapCrossSignature: undefined }],
    ["more in its TAP statement", { tapCrossSignature: Rsa.sign(suite, keys.tap, tapStatement) }],
  ])("may have %s", (_, fields) => {
    expect(outcome(ServerDescriptors.verify(suite, signed(fields), NOW))).toBe("passed")
  })

  it.each([
    ["an altered port", edited(bytes, " 443 ", " 444 "), "the descriptor has a bad signature"],
    ["only the RSA signature renewed", rsaOnly({ orPort: 444 }), "bad Ed25519 signature"],
    ["its Ed25519 signature removed", rsaOnly({ ed25519Signature: undefined }), "only one of"],
    [
      "an Ed25519 identity that nothing proves",
      rsaOnly({ ed25519Signature: undefined, identityCertificate: undefined }),
      "no identity certificate",
    ],
    [
      "another's fingerprint",
      signed({ fingerprint: theirs!.fingerprint }),
      "fingerprint is not that of its identity key",
    ],
    [
      "another's RSA identity",
      signed({ fingerprint: theirs!.fingerprint, identityKey: theirs!.identityKey }),
      "bad signature",
    ],
    [
      "another's master key",
      signed({ ed25519Identity: others.ed25519Identity }),
      "is not the key in its certificate",
    ],
    [
      "another's certificate",
      signed({ identityCertificate: others.signingCertificate }),
      "bad Ed25519 signature",
    ],
    [
      "another's ntor key",
      signed({ ntorOnionKey: others.ntor.publicKey }),
      "NTOR_CROSS certificate has a bad signature",
    ],
    [
      "another's ntor key and its certificate",
      signed({ ntorOnionKey: theirs!.ntorOnionKey, ntorCrossCertificate: theirs!.ntorCrossCertificate }),
      "for another identity",
    ],
    [
      "the wrong sign bit",
      signed({
        ntorCrossCertificate: { ...own!.ntorCrossCertificate, signBit: !own!.ntorCrossCertificate!.signBit },
      }),
      "bad signature",
    ],
    [
      "an expired ntor certificate",
      signed({
        ntorCrossCertificate: {
          ...own!.ntorCrossCertificate,
          bytes: certify(ntorSigner, "NTOR_CROSS", keys.ed25519Identity, NOW - HOUR),
        },
      }),
      "has expired",
    ],
    ["no ntor certificate", signed({ ntorCrossCertificate: undefined }), "no cross-certified ntor key"],
    ["no ntor key", signed({ ntorOnionKey: undefined }), "lacks"],
    [
      "another's TAP key and its signature",
      signed({ tapOnionKey: theirs!.tapOnionKey, tapCrossSignature: theirs!.tapCrossSignature }),
      "does not vouch",
    ],
    ["no TAP signature", signed({ tapCrossSignature: undefined }), "does not vouch"],
    [
      "another's family certificate",
      signed({ familyCertificates: [certify(family, "FAMILY", others.ed25519Identity)] }),
      "for another identity",
    ],
    ["a line between its signatures", edited(bytes, "router-signature\n", "uptime 1\n$&"), "may not follow"],
  ])("with %s is rejected", (_, wrong, problem) => {
    expect(outcome(ServerDescriptors.verify(suite, wrong, NOW))).toContain(problem)
  })

  it("is rejected once its signing key has expired", () => {
    expect(outcome(ServerDescriptors.verify(suite, bytes, NOW + 50 * HOUR))).toContain(
      "SIGNING_KEY certificate has expired",
    )
  })

  it.each([
    [{ nickname: "not a nickname" }, "is not one word"],
    [{ nickname: "x".repeat(20) }, "is not a nickname"],
    [{ address: "::1" }, "is not an IPv4 address"],
    [{ orPort: 0 }, "needs an ORPort"],
    [{ contact: "me\nreject *:*" }, "has a line break"],
    [{ contact: "x".repeat(20000) }, "that authorities allow"],
    [{ family: ["$12"] }, "is not a nickname or a $fingerprint"],
    [{ bandwidth: { average: 0, burst: 1, observed: 1 } }, "may not be 0"],
    [{ published: NOW + 50 * HOUR }, "has expired"],
  ])("is not built from description %#", (more, problem) => {
    expect(outcome(build(more))).toContain(problem)
  })

  it("gives a microdescriptor with a canonical family and both summaries", () => {
    const more = {
      family: ["Nick", `$${"ab".repeat(20)}=x`, "nick"],
      familyCertificates: [certify(family, "FAMILY", keys.ed25519Identity)],
      exitPolicy: right(ExitPolicy.parse("reject private:*, accept *4:80, accept *:443")),
    }
    const verified = right(ServerDescriptors.verify(suite, right(build(more)), NOW))
    const { bytes, digest } = Microdescriptors.fromDescriptor(suite, verified)
    expect(text(bytes).split("\n").slice(7, 11)).toEqual([
      `family ${[`$${"AB".repeat(20)}`, `$${verified.fingerprint}`].sort().join(" ")} nick`,
      `family-ids ed25519:${Base64.bare(family.publicKey)}`,
      "p accept 80,443",
      "p6 accept 443",
    ])
    const many = Bytes.concat([
      bytes,
      bytesOf("onion-key\n@last-listed 2026-01-01 00:00:00\n"),
      bytes,
      edited(bytes, "80", "81"),
    ])
    const digests = [...Microdescriptors.readAll(suite, many)].map(
      (result: any) => result.left?.message ?? result.right.digest === digest,
    )
    expect(digests).toEqual([true, "a microdescriptor has no ntor onion key", true, false])

    // The pool sees every family and policy that is decoded.
    const pool = new Pool()
    const decodes = vi.spyOn(pool, "get")
    const wanted = (input, isWanted) =>
      [...Microdescriptors.readWanted(suite, input, isWanted, pool)].map((one) => one?.digest)
    expect(wanted(many, () => false)).toEqual([undefined, undefined, undefined, undefined])
    expect(decodes).not.toHaveBeenCalled()
    expect(wanted(Bytes.concat([edited(bytes, "80", "81"), bytes]), (one) => one === digest)).toEqual([
      undefined,
      digest,
    ])
    expect(decodes).toHaveBeenCalled()
  })

  it("supplies the key of its own extra-info document only", () => {
    const report = { nickname: "relay", published: NOW }
    const check = (using, descriptor) =>
      outcome(
        ExtraInfos.verify(suite, decoded(right(ExtraInfos.build(suite, using, report))), descriptor, NOW),
      )
    expect(check(keys, own)).toBe("passed")
    expect(check(keys, theirs)).toContain("another relay's")
    expect(check({ ...others, rsaIdentity: keys.rsaIdentity }, own)).toContain("different Ed25519 identities")
  })
})

describe("verification on request", () => {
  const network = sampleNetwork()
  const id = "a".repeat(32)
  const v2 = {
    descriptorId: id,
    version: 2,
    permanentKey: keys.tap.publicKey.der,
    secretIdPart: id,
    published: NOW,
    protocolVersions: [2, 3],
    signature: Bytes.empty,
  }
  const built = {
    ...samples(network),
    "hidden-service-descriptor": Signing.sign(
      suite,
      keys.tap,
      right(V2.OnionDescriptorV2.encode(v2)),
      V2.SIGNED_THROUGH,
    ),
  }
  const { authorities, certificates } = network.builder
  const options = { authorities, keys: [...decodedAll(certificates), decoded(built["server-descriptor"])] }
  const verify = (bytes, more = {}) =>
    outcome(Verification.make(suite, NOW, { ...options, ...more })(decoded(bytes, { lenient: true })))

  it.each([
    ["server-descriptor", "uptime 3600", "uptime 3601"],
    ["extra-info", "de=8", "de=9"],
    ["dir-key-certificate-3", "published 2025", "published 2024"],
    ["network-status-consensus-3", "Bandwidth=5000", "Bandwidth=5001"],
    ["network-status-microdesc-consensus-3", "Bandwidth=5000", "Bandwidth=5001"],
    ["network-status-vote-3", "Bandwidth=5000", "Bandwidth=5001"],
    ["network-status-2", " beta ", " zeta "],
    ["detached-signature-3", /consensus-digest ..../, "consensus-digest 0000"],
    ["hidden-service-descriptor", "2,3", "2,4"],
    ["hidden-service-descriptor-3", "revision-counter 1", "revision-counter 2"],
  ])("passes a %s, and not an altered one", (type, from, to) => {
    expect(verify(built[type])).toBe("passed")
    expect(verify(edited(built[type], from, to))).toMatch(/bad signature|good signatures from 0/)
  })

  it.each([
    "server-descriptor",
    "extra-info",
    "dir-key-certificate-3",
    "network-status-consensus-3",
    "network-status-vote-3",
    "hidden-service-descriptor-3",
  ])("holds a %s to its lifetime", (type) =>
    expect(verify(built[type], { at: NOW + 9000 * HOUR })).toContain("has expired"),
  )

  it.each(["network-status-consensus-3", "network-status-vote-3", "detached-signature-3"])(
    "trusts only the public authorities for a %s, unless told otherwise",
    (type) =>
      expect(verify(built[type], { authorities: undefined })).toMatch(/from 0 of 9|not a trusted authority/),
  )

  it("rejects a vote under another authority's name, or with an altered certificate", () => {
    const vote = built["network-status-vote-3"]
    expect(verify(edited(vote, authorities[0]!.v3Identity, authorities[1]!.v3Identity))).toContain(
      "from 0 of 1",
    )
    expect(verify(edited(vote, "dir-key-published 2025", "dir-key-published 2024"))).toContain(
      "key certificate",
    )
  })

  it("never passes what it could not check", () => {
    expect(verify(built.microdescriptor)).toContain("has no signature")
    expect(verify(built["extra-info"], { keys: [] })).toContain("is needed for its key")
    expect(verify(edited(built["network-status-consensus-3"], /directory-signature[^]*/, ""))).toContain(
      "no well-formed directory-signature",
    )
  })
})
