import { describe, expect, it } from "vitest"
import * as Certificates from "../../../../src/protocol/crypto/Certificates.ts"
import * as Ed25519 from "../../../../src/protocol/crypto/Ed25519.ts"
import * as Descriptors from "../../../../src/protocol/onion/Descriptors.ts"
import * as Layers from "../../../../src/protocol/onion/Layers.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Document from "../../../../src/spec/document/Document.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import { OnionDescriptor, OnionInnerLayer } from "../../../../src/spec/onion/Descriptor.ts"
import {
  agreementKey,
  blindedOf,
  flipped,
  left,
  namedRelay,
  pointOf,
  signingKey,
} from "../../../support/onion.ts"
import { HOUR, problem, right, START } from "../../../support/relays.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("descriptors")
const blinded = blindedOf("service")
const [alice, bob, eve] = [agreementKey("alice"), agreementKey("bob"), agreementKey("eve")]
const content = { introductionPoints: ["a", "b", "c"].map(pointOf), sendmeIncrement: 31 }

const build = (draft: Partial<Descriptors.Draft> = {}) =>
  Descriptors.build(
    suite,
    rng,
    blinded,
    { ...content, revision: 5n, authorizedClients: undefined, ...draft },
    START,
  )
const verify = (bytes: Uint8Array, now = START) => Descriptors.verify(suite, bytes, now, Params.defaults)
const open = (bytes: Uint8Array, key?: typeof alice) =>
  Descriptors.open(suite, right(verify(bytes)), blinded, START, key)

const certificate = (
  signer: Ed25519.KeyPair,
  type: Certificates.Statement["type"],
  key: Uint8Array,
  more = {},
) => Certificates.sign(signer, { type, key, expires: START + HOUR, embedSigner: true, ...more })

describe("the outer layer", () => {
  const good = build()
  const outer = right(OnionDescriptor.decode(good))
  const { signingKey: key } = right(verify(good))
  const recertified = (type: Certificates.Statement["type"], more = {}) => ({
    signingCertificate: certificate(blinded.keyPair, type, key, more),
  })

  it("gives an HSDir the key, the revision and the lifetime", () => {
    expect(right(verify(good))).toMatchObject({
      blindedKey: blinded.blindedKey,
      revision: 5n,
      lifetime: 3 * HOUR,
    })
  })

  it.each<[string, Partial<OnionDescriptor>, RegExp]>([
    ["a raised revision", { revision: 6n }, /descriptor has a bad signature/],
    ["a longer life", { lifetimeMinutes: 720 }, /descriptor has a bad signature/],
    [
      "other content",
      { superencrypted: flipped(outer.superencrypted, 99) },
      /descriptor has a bad signature/,
    ],
    [
      "a forged certificate",
      { signingCertificate: flipped(outer.signingCertificate, -9) },
      /certificate has a bad/,
    ],
    ["a certificate of another type", recertified("ONION_INTRO_AUTH"), /has type/],
    ["no blinded key", recertified("ONION_DESCRIPTOR_SIGNING", { embedSigner: false }), /name its signer/],
  ])("is refused with %s", (_, change, expected) => {
    expect(problem(verify(Document.bytesOf(OnionDescriptor, { ...outer, ...change })))).toMatch(expected)
  })

  it("is refused with a line after the signature, when expired, and when too large", () => {
    expect(problem(verify(Bytes.concat([good, Bytes.fromUtf8("more\n")])))).toMatch(/nothing may follow/)
    expect(problem(verify(good, START + 55 * HOUR))).toMatch(/expired/)
    const params = { HSV3MaxDescriptorSize: good.length }
    expect(problem(Descriptors.verify(suite, good, START, params))).toMatch(/is not under/)
    right(Descriptors.verify(suite, good, START, { HSV3MaxDescriptorSize: good.length + 1 }))
  })

  it("is replaced only by a higher revision", () => {
    const replaces = (revision: bigint) => Descriptors.supersedes({ revision }, { revision: 5n })
    expect([4n, 5n, 6n].map(replaces)).toEqual([false, false, true])
  })

  it("is not taken for another service's, another period's, or under another revision", () => {
    const verified = right(verify(good))
    for (const other of [blindedOf("other"), blindedOf("service", 20_001)])
      expect(problem(Descriptors.open(suite, verified, other, START))).toMatch(/another service or period/)
    expect(problem(Descriptors.open(suite, { ...verified, revision: 6n }, blinded, START))).toMatch(/bad MAC/)
  })

  it("cannot be read with the blinded key alone", () => {
    const guess = { ...blinded, subcredential: new Uint8Array(32) }
    expect(problem(Descriptors.open(suite, right(verify(good)), guess, START))).toMatch(/bad MAC/)
  })
})

describe("client authorization", () => {
  it("lets in each authorized client, and tells a missing key from a wrong one", () => {
    const bytes = build({ authorizedClients: [alice.publicKey, bob.publicKey] })
    expect(right(open(bytes, alice))).toMatchObject(content)
    expect(right(open(bytes, bob))).toMatchObject(content)
    expect(left(open(bytes)).reason).toBe("keyMissing")
    expect(left(open(bytes, eve)).reason).toBe("keyWrong")
  })

  it("lets in nobody when the list is empty", () => {
    const bytes = build({ authorizedClients: [] })
    expect([left(open(bytes)).reason, left(open(bytes, alice)).reason]).toEqual(["keyMissing", "keyWrong"])
  })

  it("does not mind a key for an open service", () => {
    expect(right(open(build(), alice))).toMatchObject(content)
  })

  it.each([1, 3, 20])("has room for as many clients as it promises, with %d introduction points", (count) => {
    const point = pointOf("a")
    const more = [
      { _tag: "Ed25519Identity", identity: point.authKey },
      { _tag: "Ipv6", address: "2001:db8::1", port: 9001 },
    ] as const
    const introductionPoints = Array(count).fill({
      ...point,
      linkSpecifiers: [...point.linkSpecifiers, ...more],
    })
    const authorizedClients = Array(Descriptors.maxClients(count)).fill(alice.publicKey)
    const powParams = { seed: new Uint8Array(32), suggestedEffort: 2 ** 32 - 1, expires: START }
    const draft = { introductionPoints, authorizedClients, powParams, singleOnion: true }
    const opened = right(open(build(draft), alice))
    expect([opened.introductionPoints.length, opened.singleOnion]).toEqual([count, true])
  })

  it("does not show in the size, nor does the number of points", () => {
    const drafts = [{}, { authorizedClients: [alice.publicKey] }, { introductionPoints: [pointOf("a")] }]
    const sizes = drafts.map((draft) => right(verify(build(draft))).superencrypted.length)
    expect(sizes).toEqual([10_048, 10_048, 10_048])
  })
})

describe("the inner layer", () => {
  const signing = signingKey("signing")
  const point = (signer = signing, more = {}) => ({
    ...namedRelay(),
    authCertificate: certificate(signer, "ONION_INTRO_AUTH", signingKey("auth").publicKey, more),
    encryptionKey: alice.publicKey,
    encryptionCertificate: certificate(
      signer,
      "ONION_INTRO_ENCRYPTION",
      Ed25519.fromX25519Public(alice.publicKey, 0)!,
    ),
  })
  const good = point()
  const verified = { ...right(verify(build())), signingKey: signing.publicKey }
  const openInner = (draft: object, edit = (text: string) => text) => {
    const inner = Document.bytesOf(OnionInnerLayer, {
      handshakeTypes: [2],
      introductionPoints: [good],
      ...draft,
    })
    const text = Bytes.fromUtf8(edit(Bytes.toLatin1(inner)))
    const superencrypted = Layers.seal(suite, rng, { ...blinded, revision: 5n }, text, undefined)
    return Descriptors.open(suite, { ...verified, superencrypted }, blinded, START)
  }
  const foreign = point(signingKey("other"))

  it.each<[string, object, RegExp]>([
    [
      "another's authentication key",
      { authCertificate: foreign.authCertificate },
      /AUTH certificate names another/,
    ],
    [
      "another's encryption key",
      { encryptionCertificate: foreign.encryptionCertificate },
      /ENCRYPTION certificate names/,
    ],
    ["an encryption key that is not certified", { encryptionKey: bob.publicKey }, /not the certified one/],
    ["swapped certificates", { authCertificate: good.encryptionCertificate }, /has type/],
    ["an expired certificate", point(signing, { expires: START - HOUR }), /expired/],
  ])("has no use for a point with %s", (_, change, expected) => {
    const bad = { ...good, ...change }
    expect(problem(openInner({ introductionPoints: [bad] }))).toMatch(expected)
    expect(right(openInner({ introductionPoints: [bad, good] })).introductionPoints).toHaveLength(1)
  })

  it.each<[string, RegExp, string]>([
    ["broken link specifiers", /^introduction-point .*/m, "introduction-point AQ=="],
    ["a key of an unknown kind", /^enc-key ntor/m, "enc-key future"],
    ["a line twice", /^onion-key .*\n/m, "$&$&"],
    ["an object without an end", /^-----END .*\n(?=introduction-point|(?![^]))/m, ""],
  ])("leaves out a point that does not parse for %s", (_, pattern, replacement) => {
    const spoilFirst = (...introductionPoints) =>
      openInner({ introductionPoints }, (text) => text.replace(pattern, replacement))
    const other = { ...good, ...namedRelay("20.0.0.2") }
    expect(right(spoilFirst(good, other)).introductionPoints).toMatchObject([namedRelay("20.0.0.2")])
    expect(left(spoilFirst(good)).reason).toBe("invalidDescriptor")
  })

  it("is refused without ntor, or with too many points", () => {
    expect(problem(openInner({ handshakeTypes: [1, 3] }))).toMatch(/ntor/)
    expect(problem(openInner({ introductionPoints: Array(21).fill(good) }))).toMatch(/over 20/)
  })

  it("offers congestion control only with FlowCtrl=2", () => {
    const offered = (high: number) =>
      right(openInner({ flowControl: { versions: [[1, high]], sendmeIncrement: 31 } })).sendmeIncrement
    expect([offered(1), offered(2)]).toEqual([undefined, 31])
  })
})
