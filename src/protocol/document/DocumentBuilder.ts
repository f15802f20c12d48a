/**
 * Makes valid, signed documents of a made-up network, for tests. Their keys are made here, and are not given
 * out.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import { BandwidthFile } from "../../spec/document/BandwidthFile.ts"
import { type ConsensusHeader, SIGNED_THROUGH, type Vote } from "../../spec/document/Consensus.ts"
import { bytesOf } from "../../spec/document/Document.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import { BridgeExtraInfo, ExtraInfo } from "../../spec/document/ExtraInfo.ts"
import { BridgeStatus, ExitList, NetworkStatusV2 } from "../../spec/document/NetworkStatus.ts"
import { BridgeDescriptor } from "../../spec/document/ServerDescriptor.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import * as Blinding from "../onion/Blinding.ts"
import * as OnionDescriptors from "../onion/Descriptors.ts"
import { PROTOCOLS } from "../relay/Protover.ts"
import * as RelayKeys from "../relay/RelayKeys.ts"
import type { Rng } from "../Rng.ts"
import * as ConsensusBuilder from "./ConsensusBuilder.ts"
import * as ConsensusDiffs from "./ConsensusDiffs.ts"
import * as Digests from "./Digests.ts"
import * as ExtraInfos from "./ExtraInfos.ts"
import * as KeyCertificates from "./KeyCertificates.ts"
import * as Microdescriptors from "./Microdescriptors.ts"
import * as ServerDescriptors from "./ServerDescriptors.ts"
import * as Signing from "./Signing.ts"

const HOUR = 3_600_000
const DAY = 24 * HOUR

/** What to say of a relay. Everything has a default. */
export type RelayOptions = Partial<Omit<ServerDescriptors.Description, "exitPolicy" | "extraInfoDigest">> & {
  /** As in a torrc. */
  readonly exitPolicy?: string
  readonly flags?: ReadonlyArray<string>
  /** Its weight in a consensus, in kilobytes a second. */
  readonly weight?: number
  /** The lines of its extra-info document. */
  readonly statistics?: Omit<ExtraInfos.Report, "nickname" | "published">
}

/** One relay's documents. */
export interface BuiltRelay {
  readonly fingerprint: string
  readonly serverDescriptor: Uint8Array
  readonly extraInfo: Uint8Array
  readonly microdescriptor: Uint8Array
  /** What CollecTor would publish of the two, were it a bridge. */
  readonly bridgeDescriptor: Uint8Array
  readonly bridgeExtraInfo: Uint8Array
}

type Header<H = ConsensusHeader> = Partial<Omit<ConsensusBuilder.Contents<never, H>, "entries">>

/** Each list names all the relays made so far. A method throws a `FormatError` on what no document can say. */
export interface DocumentBuilder {
  /** Whom to trust when verifying. */
  readonly authorities: ReadonlyArray<{ readonly v3Identity: string }>
  /** The authorities' key certificates, one after another. */
  readonly certificates: Uint8Array
  relay(options?: RelayOptions): BuiltRelay
  consensus(header?: Header): Uint8Array
  microdescConsensus(header?: Header): Uint8Array
  /** The first authority's. */
  vote(header?: Header<Vote>): Uint8Array
  detachedSignatures(consensus: Uint8Array): Uint8Array
  diff(base: Uint8Array, target: Uint8Array): Uint8Array
  networkStatusV2(): Uint8Array
  bridgeStatus(): Uint8Array
  bandwidthFile(): Uint8Array
  exitList(): Uint8Array
  /** Of a new service with no introduction points. */
  onionDescriptor(): Uint8Array
}

interface Listed extends ConsensusBuilder.Judgement {
  readonly verified: ServerDescriptors.Verified
  readonly microdescriptorDigest: string
}

const orThrow = <A, E>(result: Either.Either<A, E>): A => Either.getOrThrowWith(result, (error) => error)

const hashed = (suite: Suite, hex: string): string => Bytes.toHex(suite.sha1(Bytes.fromHex(hex)))

/** The fields that CollecTor replaces in all of a bridge's documents. */
const scrubbed = (suite: Suite, fingerprint: string): { fingerprint: string; address: string } => {
  const hash = hashed(suite, fingerprint)
  return { fingerprint: hash, address: `10.${Bytes.fromHex(hash).subarray(0, 3).join(".")}` }
}

const KEYLESS = {
  identityCertificate: undefined,
  ed25519Identity: undefined,
  ed25519Signature: undefined,
  signature: undefined,
  identityKey: undefined,
  tapOnionKey: undefined,
  tapCrossSignature: undefined,
  ntorCrossCertificate: undefined,
}

const makeRelay = (
  suite: Suite,
  rng: Rng,
  tap: Rsa.KeyPair,
  number: number,
  now: number,
  options: RelayOptions,
): [BuiltRelay, Listed] => {
  const {
    exitPolicy = "",
    flags = ["Fast", "Running", "Stable", "Valid"],
    weight = 1000,
    statistics,
    ...chosen
  } = options
  const { nickname = `relay${number}`, published = now } = chosen
  const identity = Ed25519.fromSeed(rng(32))
  const { key: signing, certificate: signingCertificate } = RelayKeys.renewSigning(
    rng,
    identity,
    undefined,
    published,
  )
  const ntor = X25519.fromSecret(suite, rng(32))
  const keys = {
    rsaIdentity: Rsa.generate(suite, rng),
    ed25519Identity: identity.publicKey,
    signing,
    signingCertificate,
    ntor,
    tap,
  }

  const extraInfo = orThrow(ExtraInfos.build(suite, keys, { ...statistics, nickname, published }))
  const report = orThrow(ExtraInfo.read(extraInfo))
  const { sha1, sha256 } = Digests.of(suite, { type: "extra-info", ...report })
  const serverDescriptor = orThrow(
    ServerDescriptors.build(suite, keys, {
      // The range that RFC 2544 sets aside for tests.
      address: `198.${18 + ((number >> 16) & 1)}.${(number >> 8) & 255}.${number & 255}`,
      orPort: 9001,
      protocols: PROTOCOLS,
      ...chosen,
      nickname,
      published,
      exitPolicy: orThrow(ExitPolicy.parse(exitPolicy)),
      extraInfoDigest: { sha1: sha1!, sha256 },
    }),
  )
  const verified = orThrow(ServerDescriptors.verify(suite, serverDescriptor, published))
  const { descriptor, fingerprint } = verified
  const microdescriptor = Microdescriptors.fromDescriptor(suite, verified)
  const hidden = { ...KEYLESS, ...scrubbed(suite, fingerprint) }
  const bridgeDescriptor = bytesOf(BridgeDescriptor, {
    ...descriptor,
    ...hidden,
    orAddresses: [],
    family: undefined,
    familyCertificates: [],
    contact: descriptor.contact && "somebody",
    extraInfoDigest: { sha1: hashed(suite, sha1!), sha256: undefined },
    digest: hashed(suite, verified.digest),
  })
  const transports = report.value.transports.map(({ name }) => ({ name, listener: undefined }))
  const bridgeExtraInfo = bytesOf(BridgeExtraInfo, {
    ...report.value,
    ...hidden,
    transports,
    digest: hashed(suite, sha1!),
  })
  return [
    {
      fingerprint,
      serverDescriptor,
      extraInfo,
      microdescriptor: microdescriptor.bytes,
      bridgeDescriptor,
      bridgeExtraInfo,
    },
    { verified, microdescriptorDigest: microdescriptor.digest, flags, bandwidth: weight },
  ]
}

/** A network of three authorities, whose documents are valid at `now`. The same random bytes give the same documents. */
export const make = (suite: Suite, rng: Rng, now: number): DocumentBuilder => {
  const signers = [1, 2, 3].map((number) => ({
    nickname: `authority${number}`,
    address: `192.0.2.${number}`,
    orPort: 443,
    dirPort: 80,
    identity: Rsa.generate(suite, rng),
    signing: Rsa.generate(suite, rng),
  }))
  const certificates = signers.map((keys) =>
    KeyCertificates.build(suite, { ...keys, published: now - 30 * DAY, expires: now + 335 * DAY }),
  )
  const authorities = signers.map(({ identity }) => ({
    v3Identity: Signing.fingerprint(suite, identity.publicKey.der),
  }))
  const [first, { v3Identity }] = [signers[0]!, authorities[0]!]
  const tap = Rsa.generate(suite, rng)
  const relays: Array<Listed> = []

  const times = ({
    validAfter = now - (now % HOUR),
  }: {
    readonly validAfter?: number
  }): Pick<Vote, "validAfter" | "freshUntil" | "validUntil"> => ({
    validAfter,
    freshUntil: validAfter + HOUR,
    validUntil: validAfter + 3 * HOUR,
  })
  const nsEntry = (relay: Listed): ReturnType<typeof ConsensusBuilder.nsEntry> =>
    ConsensusBuilder.nsEntry(relay.verified, relay)

  return {
    authorities,
    certificates: Bytes.concat(certificates),
    relay: (options = {}) => {
      const [built, listed] = makeRelay(suite, rng, tap, relays.length + 1, now, options)
      relays.push(listed)
      relays.sort((a, b) => (a.verified.fingerprint < b.verified.fingerprint ? -1 : 1))
      return built
    },
    consensus: (header = {}) =>
      orThrow(
        ConsensusBuilder.ns(suite, signers, { ...times(header), ...header, entries: relays.map(nsEntry) }),
      ),
    microdescConsensus: (header = {}) => {
      const entries = relays.map((relay) =>
        ConsensusBuilder.microdescEntry(relay.verified, relay.microdescriptorDigest, relay),
      )
      return orThrow(ConsensusBuilder.microdesc(suite, signers, { ...times(header), ...header, entries }))
    },
    vote: (header = {}) => {
      const entries = relays.map((relay) => ({
        ...nsEntry(relay),
        ed25519Identity: relay.verified.ed25519Identity,
        microdescriptors: [{ methods: [35], digests: { sha256: relay.microdescriptorDigest } }],
      }))
      return orThrow(
        ConsensusBuilder.vote(suite, first, certificates[0]!, { ...times(header), ...header, entries }),
      )
    },
    detachedSignatures: (consensus) =>
      orThrow(ConsensusBuilder.detachedSignatures(suite, signers, consensus)),
    diff: (base, target) => ConsensusDiffs.make(suite, base, target),
    networkStatusV2: () => {
      const { nickname, address, dirPort, identity } = first
      const source = {
        nickname,
        hostname: address,
        address,
        dirPort,
        fingerprint: v3Identity,
        contact: nickname,
      }
      const unsigned = bytesOf(NetworkStatusV2, {
        ...source,
        published: now,
        signingKey: identity.publicKey.der,
        entries: relays.map(nsEntry),
        signature: Bytes.empty,
      })
      return Signing.sign(suite, identity, unsigned, `${SIGNED_THROUGH}${nickname}\n`)
    },
    bridgeStatus: () =>
      bytesOf(BridgeStatus, {
        published: now,
        entries: relays.map((relay) => ({
          ...nsEntry(relay),
          ...scrubbed(suite, relay.verified.fingerprint),
          descriptorDigest: hashed(suite, relay.verified.digest),
          orAddresses: [],
        })),
      }),
    bandwidthFile: () =>
      bytesOf(BandwidthFile, {
        timestamp: now,
        headers: { version: "1.4.0" },
        entries: relays.map(({ verified: { fingerprint, descriptor, ed25519Identity }, bandwidth }) => ({
          fingerprint,
          nickname: descriptor.nickname,
          ed25519Identity,
          bandwidth,
          details: {},
        })),
      }),
    exitList: () =>
      bytesOf(ExitList, {
        downloaded: now,
        entries: relays
          .filter(({ flags }) => flags.includes("Exit"))
          .map(({ verified: { fingerprint, descriptor } }) => ({
            fingerprint,
            published: descriptor.published,
            lastStatus: now,
            exitAddresses: [{ address: descriptor.address, time: now }],
          })),
      }),
    onionDescriptor: () => {
      const blinded = Blinding.blindSecret(suite, Ed25519.fromSeed(rng(32)), {
        number: Math.floor(now / DAY - 0.5),
        minutes: 1440,
      })
      const contents = {
        revision: 1n,
        introductionPoints: [],
        sendmeIncrement: undefined,
        authorizedClients: undefined,
      }
      return OnionDescriptors.build(suite, rng, blinded, contents, now)
    },
  }
}
