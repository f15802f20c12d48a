/**
 * Checks, opens and builds onion-service descriptors (rend-spec §2.4, §2.5). A descriptor tells a client
 * which introduction points lead to a service. It is signed under the blinded key, so an HSDir cannot forge
 * one, and its revision counter shows which of two is newer.
 */
import type * as Brand from "effect/Brand"
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import * as Base64 from "../../spec/document/Base64.ts"
import * as Document from "../../spec/document/Document.ts"
import type { Params } from "../../spec/document/Params.ts"
import {
  OnionDescriptor,
  OnionInnerLayer,
  OnionIntroductionPoint,
  splitInner,
} from "../../spec/onion/Descriptor.ts"
import * as Certificates from "../crypto/Certificates.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import type { Suite } from "../crypto/Suite.ts"
import type * as X25519 from "../crypto/X25519.ts"
import { decoded, ensure, type Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { Blinded, BlindedSecret } from "./Blinding.ts"
import type { NamedRelay } from "./Introduction.ts"
import * as Layers from "./Layers.ts"
import type { PowParams } from "./pow/V1.ts"

const MINUTE = 60_000
const HOUR = 60 * MINUTE

/** How long an HSDir keeps our descriptors (§2.2.5). */
export const LIFETIME: number = 3 * HOUR

/** §2.5.4. */
export const MAX_INTRODUCTION_POINTS: number = 20

/** How many clients fit: 50,000 bytes hold a middle layer of 30,000, where a point takes 1,050 and a client 70. */
export const maxClients = (introductionPoints: number): number =>
  16 * Math.floor((29_500 - 1050 * introductionPoints) / 70 / 16)

/** Where a service posts a descriptor (§2.2.6). */
export const PUBLISH_PATH: string = "/tor/hs/3/publish"

/** Where a client gets it. */
export const fetchPath = (blindedKey: Uint8Array): string => `/tor/hs/3/${Base64.bare(blindedKey)}`

/** As in C tor. */
const CERTIFICATE_LIFETIME = 54 * HOUR
const NTOR = 2
const CONGESTION_CONTROL = 2

const signedPart = (bytes: Uint8Array): Uint8Array => {
  const end = (Document.through(bytes, "\nsignature ")?.length ?? 0) - "signature ".length
  return Bytes.concat([
    Bytes.fromUtf8("Tor onion service descriptor sig v3"),
    bytes.subarray(0, Math.max(0, end)),
  ])
}

interface Outer {
  readonly blindedKey: Uint8Array
  readonly signingKey: Uint8Array
  readonly revision: bigint
  /** How long to keep it after it has arrived, in ms. */
  readonly lifetime: number
  /** When its certificate ends. */
  readonly expires: number
  readonly superencrypted: Uint8Array
}

/** A descriptor that the holder of `blindedKey` has signed. */
export type Verified = Outer & Brand.Brand<"VerifiedOnionDescriptor">

/** The checks that an HSDir can make, and that a client starts with: size, certificate and signature. */
export const verify = (
  suite: Suite,
  bytes: Uint8Array,
  now: number,
  params: Pick<Params, "HSV3MaxDescriptorSize">,
): Either.Either<Verified, Rejection> =>
  Either.gen(function* () {
    const limit = params.HSV3MaxDescriptorSize
    yield* ensure(bytes.length < limit, `the descriptor is not under ${limit} bytes`)
    const { lifetimeMinutes, revision, signature, signingCertificate, superencrypted } = yield* decoded(
      OnionDescriptor.decode(bytes),
    )
    const { expires, key, signer } = yield* Certificates.verify(suite, signingCertificate, {
      type: "ONION_DESCRIPTOR_SIGNING",
      signer: "embedded",
      now,
    })
    yield* ensure(
      suite.ed25519Verify(key, signedPart(bytes), signature),
      "the descriptor has a bad signature",
    )
    const lifetime = lifetimeMinutes * MINUTE
    const outer: Outer = { blindedKey: signer, signingKey: key, revision, lifetime, expires, superencrypted }
    return outer as Verified
  })

/** Whether a descriptor may replace one for the same key. Anyone can upload an old one again. */
export const supersedes = (
  next: Pick<Outer, "revision">,
  held: Pick<Outer, "revision"> | undefined,
): boolean => held === undefined || next.revision > held.revision

/** A relay that passes introductions on to a service. */
export interface IntroductionPoint extends NamedRelay {
  /** AUTH_KEY, by which the relay knows the service. */
  readonly authKey: Uint8Array
  /** The key that introductions are encrypted to: B in hs-ntor. */
  readonly encryptionKey: Uint8Array
}

/** What a descriptor says. */
export interface Content {
  readonly introductionPoints: ReadonlyArray<IntroductionPoint>
  /** Set if the service offers congestion control. */
  readonly sendmeIncrement: number | undefined
  /** Set if the service takes proof of work. */
  readonly powParams?: PowParams | undefined
  /** `true` if the service says that it does not hide where it is. */
  readonly singleOnion?: boolean | undefined
}

/** A descriptor that has passed every check of a client. */
export interface Opened extends Content, Blinded, Pick<Outer, "revision" | "lifetime" | "expires"> {
  /** The effort that the service asks of clients while it is under load; otherwise 0. */
  readonly suggestedEffort: number
}

const checkPoint = (
  suite: Suite,
  text: Uint8Array,
  signer: Uint8Array,
  now: number,
): Either.Either<IntroductionPoint, Rejection> =>
  Either.gen(function* () {
    const { authCertificate, encryptionCertificate, encryptionKey, linkSpecifiers, ntorKey } = yield* decoded(
      OnionIntroductionPoint.decode(text),
    )
    const auth = yield* Certificates.verify(suite, authCertificate, { type: "ONION_INTRO_AUTH", signer, now })
    const { key } = yield* Certificates.verify(suite, encryptionCertificate, {
      type: "ONION_INTRO_ENCRYPTION",
      signer,
      now,
    })
    // An X25519 key does not fix the sign bit.
    const expected = Ed25519.fromX25519Public(encryptionKey, key[31]! & 0x80 ? 1 : 0)
    yield* ensure(
      expected !== undefined && Bytes.equal(key, expected),
      "an encryption key is not the certified one",
    )
    return { linkSpecifiers, ntorKey, authKey: auth.key, encryptionKey }
  })

const checkInner = (
  suite: Suite,
  text: Uint8Array,
  signer: Uint8Array,
  now: number,
): Either.Either<Content & Pick<Opened, "suggestedEffort">, Rejection> =>
  Either.gen(function* () {
    const parts = splitInner(text)
    const { flowControl, ...inner } = yield* decoded(OnionInnerLayer.decode(parts.head))
    yield* ensure(inner.handshakeTypes.includes(NTOR), "it does not offer the ntor handshake")
    yield* ensure(
      parts.points.length <= MAX_INTRODUCTION_POINTS,
      `it has over ${MAX_INTRODUCTION_POINTS} introduction points`,
    )
    // A load balancer such as Onionbalance gathers points from many hosts, so one bad point does not spoil
    // the rest.
    const points = parts.points.map((point) => checkPoint(suite, point, signer, now))
    const good = points.filter(Either.isRight)
    const offered = flowControl?.versions.some(
      ([low, high]) => low <= CONGESTION_CONTROL && CONGESTION_CONTROL <= high,
    )
    return {
      introductionPoints: yield* Either.all(good.length > 0 ? good : points),
      sendmeIncrement: offered ? flowControl?.sendmeIncrement : undefined,
      powParams: inner.proofOfWork,
      singleOnion: inner.singleOnion === true,
      suggestedEffort: inner.proofOfWork?.suggestedEffort ?? 0,
    }
  })

/** Decrypts the descriptor of the service and period that `blinded` stands for, and checks what is inside. */
export const open = (
  suite: Suite,
  { blindedKey, expires, lifetime, revision, signingKey, superencrypted }: Verified,
  blinded: Blinded,
  now: number,
  clientKey?: X25519.KeyPair,
): Either.Either<Opened, Layers.Unreadable> =>
  Either.gen(function* () {
    if (!Bytes.equal(blindedKey, blinded.blindedKey))
      return yield* Either.left(Layers.invalid({ message: "it is for another service or period" }))
    const context = { blindedKey, subcredential: blinded.subcredential, revision }
    const text = yield* Layers.open(suite, context, superencrypted, clientKey)
    const content = yield* Either.mapLeft(checkInner(suite, text, signingKey, now), Layers.invalid)
    return { ...content, ...context, lifetime, expires }
  })

/** What to publish. */
export interface Draft extends Content {
  readonly revision: bigint
  /** The X25519 keys of the clients that may read it; `undefined` for anyone who knows the address. */
  readonly authorizedClients: ReadonlyArray<Uint8Array> | undefined
  /** By default a new one. HSDirs see it, so a service keeps one for the period, as C tor does. */
  readonly signing?: Ed25519.KeyPair | undefined
}

/** Encrypts and signs a descriptor. */
export const build = (
  suite: Suite,
  rng: Rng,
  blinded: BlindedSecret,
  draft: Draft,
  now: number,
): Uint8Array => {
  const { authorizedClients, introductionPoints, revision, sendmeIncrement } = draft
  const signing = draft.signing ?? Ed25519.fromSeed(rng(32))
  // As in C tor, the inner certificates count from the last full hour, and the outer one from now.
  const lastHour = now - (now % HOUR)
  const certify = (
    signer: Ed25519.KeyPair,
    type: Certificates.Statement["type"],
    key: Uint8Array,
    from: number = lastHour,
  ): Uint8Array =>
    Certificates.sign(signer, { type, key, expires: from + CERTIFICATE_LIFETIME, embedSigner: true })
  const inner = Document.bytesOf(OnionInnerLayer, {
    handshakeTypes: [NTOR],
    proofOfWork: draft.powParams,
    singleOnion: draft.singleOnion === true,
    flowControl:
      sendmeIncrement === undefined ? undefined : { versions: [[1, CONGESTION_CONTROL]], sendmeIncrement },
    introductionPoints: introductionPoints.map(({ authKey, encryptionKey, linkSpecifiers, ntorKey }) => ({
      linkSpecifiers,
      ntorKey,
      authCertificate: certify(signing, "ONION_INTRO_AUTH", authKey),
      encryptionKey,
      encryptionCertificate: certify(
        signing,
        "ONION_INTRO_ENCRYPTION",
        Ed25519.fromX25519Public(encryptionKey, 0)!,
      ),
    })),
  })
  const outer = {
    lifetimeMinutes: LIFETIME / MINUTE,
    signingCertificate: certify(blinded.keyPair, "ONION_DESCRIPTOR_SIGNING", signing.publicKey, now),
    revision,
    superencrypted: Layers.seal(suite, rng, { ...blinded, revision }, inner, authorizedClients),
  }
  const unsigned = Document.bytesOf(OnionDescriptor, { ...outer, signature: new Uint8Array(64) })
  return Document.bytesOf(OnionDescriptor, {
    ...outer,
    signature: Ed25519.sign(signing, signedPart(unsigned)),
  })
}
