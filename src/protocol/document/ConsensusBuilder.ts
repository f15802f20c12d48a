/**
 * Makes signed consensuses, votes and detached signatures (dir-spec §3.4.1, §3.10), for simulated networks
 * and tests. The caller says what they list: no votes are counted here.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import * as Consensus from "../../spec/document/Consensus.ts"
import * as Document from "../../spec/document/Document.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import { KeyCertificate } from "../../spec/document/KeyCertificate.ts"
import * as Params from "../../spec/document/Params.ts"
import type { MicrodescEntry, NsEntry, VoteEntry } from "../../spec/document/StatusEntry.ts"
import type { Draft } from "../../spec/document/Table.ts"
import { FormatError } from "../../spec/FormatError.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as BandwidthWeights from "./BandwidthWeights.ts"
import type * as ServerDescriptors from "./ServerDescriptors.ts"
import * as Signing from "./Signing.ts"

const CONSENSUS_METHOD = 35

/** C tor aborts on a consensus with no such line, and stem refuses an empty one. */
const VERSIONS = ["0.4.9.11"]

/** What a microdescriptor consensus gives as every relay's publication time, since method 33. */
const NO_TIME = Date.UTC(2038, 0, 1)

/** An authority and its keys. */
export interface Signer {
  readonly nickname: string
  readonly address: string
  readonly orPort: number
  readonly dirPort: number
  readonly identity: Rsa.KeyPair
  readonly signing: Rsa.KeyPair
}

type Times = Pick<Consensus.ConsensusHeader, "validAfter" | "freshUntil" | "validUntil">

/** What a network status says. Any other header field may be given; the rest are derived or left out. */
export type Contents<Entry, Header = Consensus.ConsensusHeader> = Times &
  Partial<Omit<Draft<Header>, "signatures" | "entries" | "certificate" | "authority" | "authorities">> & {
    readonly entries: ReadonlyArray<Draft<Entry>>
  }

/** What authorities decide about a relay. */
export interface Judgement {
  readonly flags: ReadonlyArray<string>
  /** In kilobytes a second. */
  readonly bandwidth: number
}

type CommonEntry = Omit<Draft<MicrodescEntry>, "microdescriptorDigest">

const entryOf = (
  { descriptor, fingerprint }: ServerDescriptors.Verified,
  { flags, bandwidth }: Judgement,
): CommonEntry => {
  const { nickname, published, address, orPort, dirPort, protocols } = descriptor
  const orAddresses = descriptor.orAddresses.filter((endpoint) => endpoint.address.includes(":")).slice(0, 1)
  const version = /^Tor \S+/.exec(descriptor.platform ?? "")?.[0]
  return {
    nickname,
    fingerprint,
    published,
    address,
    orPort,
    dirPort,
    orAddresses,
    version,
    protocols,
    flags: flags.toSorted(),
    bandwidth,
  }
}

/** A relay's entry in a microdescriptor consensus. */
export const microdescEntry = (
  relay: ServerDescriptors.Verified,
  microdescriptorDigest: string,
  judgement: Judgement,
): Draft<MicrodescEntry> => ({ ...entryOf(relay, judgement), published: NO_TIME, microdescriptorDigest })

/** A relay's entry in a full consensus or a vote. */
export const nsEntry = (relay: ServerDescriptors.Verified, judgement: Judgement): Draft<NsEntry> => ({
  ...entryOf(relay, judgement),
  descriptorDigest: relay.digest,
  portPolicy: ExitPolicy.summarize(relay.descriptor.exitPolicy, 4),
})

const sortedBy = <A>(items: ReadonlyArray<A>, key: (item: A) => string): Array<A> =>
  items.toSorted((a, b) => (key(a) < key(b) ? -1 : key(a) > key(b) ? 1 : 0))

const identityOf = (suite: Suite, signer: Signer): string =>
  Signing.fingerprint(suite, signer.identity.publicKey.der)

const sourceOf = (suite: Suite, signer: Signer): Consensus.Vote["authority"] => {
  const { nickname, address, dirPort, orPort } = signer
  return { nickname, identity: identityOf(suite, signer), hostname: address, address, dirPort, orPort }
}

const signaturesOn = (
  suite: Suite,
  signers: ReadonlyArray<Signer>,
  algorithm: "sha1" | "sha256",
  digest: Uint8Array,
): Array<Consensus.Signature> =>
  sortedBy(signers, (signer) => identityOf(suite, signer)).map((signer) => ({
    algorithm,
    identity: identityOf(suite, signer),
    signingKeyDigest: Signing.fingerprint(suite, signer.signing.publicKey.der),
    signature: Rsa.sign(suite, signer.signing, digest),
  }))

const PLACEHOLDER = {
  algorithm: "sha1",
  identity: "0".repeat(40),
  signingKeyDigest: "0".repeat(40),
  signature: Bytes.empty,
}

const sign = (
  suite: Suite,
  signers: ReadonlyArray<Signer>,
  algorithm: "sha1" | "sha256",
  unsigned: Uint8Array,
): Uint8Array => {
  const signed = Document.through(unsigned, Consensus.SIGNED_THROUGH)!
  const items = signaturesOn(suite, signers, algorithm, suite[algorithm](signed)).map(Consensus.signatureItem)
  return Bytes.concat([
    signed.subarray(0, 1 - Consensus.SIGNED_THROUGH.length),
    Bytes.fromUtf8(items.join("")),
  ])
}

const invalid = (message: string): Either.Either<never, FormatError> =>
  Either.left(new FormatError({ message }))

type Common<E> = Pick<
  Consensus.ConsensusHeader,
  "voteSeconds" | "distSeconds" | "knownFlags" | "hasFooter" | "signatures"
> & {
  readonly entries: ReadonlyArray<E>
}

/** The fields that votes and consensuses derive alike. */
const common = <E extends CommonEntry>(
  contents: Times & { readonly entries: ReadonlyArray<E> },
): Either.Either<Common<E>, FormatError> => {
  const { validAfter, freshUntil, validUntil } = contents
  if (!(validAfter < freshUntil && freshUntil <= validUntil))
    return invalid("validAfter, freshUntil and validUntil must be in this order")
  const entries = sortedBy(contents.entries, ({ fingerprint }) => fingerprint.toUpperCase())
  const twice = entries.find(({ fingerprint }, i) => fingerprint === entries[i + 1]?.fingerprint)
  if (twice) return invalid(`the relay ${twice.fingerprint} is listed twice`)
  const knownFlags = [...new Set(["Running", "Valid", ...entries.flatMap(({ flags = [] }) => flags)])].sort()
  const delay = Math.min(300, Math.max(2, Math.floor((freshUntil - validAfter) / 5000)))
  return Either.right({
    voteSeconds: delay,
    distSeconds: delay,
    knownFlags,
    ...contents,
    entries,
    hasFooter: true,
    signatures: [PLACEHOLDER],
  })
}

const consensus = <E extends CommonEntry>(
  suite: Suite,
  signers: ReadonlyArray<Signer>,
  contents: Omit<Contents<never>, "entries"> & { readonly entries: ReadonlyArray<E> },
): Either.Either<Draft<Consensus.ConsensusHeader> & Common<E>, FormatError> => {
  if (signers.length === 0) return invalid("a consensus needs at least one signer")
  // There were no votes. The digest of the identity stands in, since readers require the line.
  const authorities = signers.map((signer) => ({
    ...sourceOf(suite, signer),
    contact: signer.nickname,
    voteDigest: identityOf(suite, signer),
  }))
  return Either.map(common(contents), (fields) => ({
    ...contents,
    ...fields,
    consensusMethod: contents.consensusMethod ?? CONSENSUS_METHOD,
    clientVersions: contents.clientVersions ?? VERSIONS,
    serverVersions: contents.serverVersions ?? VERSIONS,
    authorities: sortedBy(authorities, ({ identity }) => identity),
    bandwidthWeights:
      contents.bandwidthWeights ??
      BandwidthWeights.compute(contents.entries, Params.resolve(contents.params).bwweightscale),
  }))
}

/** A microdescriptor consensus. Entries are sorted, and flags and weights derived unless they are given. */
export const microdesc = (
  suite: Suite,
  signers: ReadonlyArray<Signer>,
  contents: Contents<MicrodescEntry>,
): Either.Either<Uint8Array, FormatError> =>
  consensus(suite, signers, contents).pipe(
    Either.flatMap((fields) => Consensus.MicrodescConsensus.encode({ ...fields, flavor: "microdesc" })),
    Either.map((unsigned) => sign(suite, signers, "sha256", unsigned)),
  )

/** A full consensus, likewise. */
export const ns = (
  suite: Suite,
  signers: ReadonlyArray<Signer>,
  contents: Contents<NsEntry>,
): Either.Either<Uint8Array, FormatError> =>
  consensus(suite, signers, contents).pipe(
    Either.flatMap((fields) => Consensus.NsConsensus.encode({ ...fields, flavor: "ns" })),
    Either.map((unsigned) => sign(suite, signers, "sha1", unsigned)),
  )

/** One authority's vote. `certificate` is its key certificate from `KeyCertificates.build`. */
export const vote = (
  suite: Suite,
  signer: Signer,
  certificate: Uint8Array,
  contents: Contents<VoteEntry, Consensus.Vote>,
): Either.Either<Uint8Array, FormatError> =>
  Either.gen(function* () {
    const unsigned = yield* Consensus.Vote.encode({
      consensusMethods: [CONSENSUS_METHOD],
      published: contents.validAfter,
      contact: signer.nickname,
      ...contents,
      ...(yield* common(contents)),
      authority: sourceOf(suite, signer),
      certificate: yield* KeyCertificate.decode(certificate),
    })
    return sign(suite, [signer], "sha1", unsigned)
  })

/** The signers' detached signatures on a full consensus. */
export const detachedSignatures = (
  suite: Suite,
  signers: ReadonlyArray<Signer>,
  nsConsensus: Uint8Array,
): Either.Either<Uint8Array, FormatError> =>
  Either.gen(function* () {
    const { validAfter, freshUntil, validUntil } = yield* Consensus.lazy.ns.decode(nsConsensus)
    const signed =
      Document.through(nsConsensus, Consensus.SIGNED_THROUGH) ??
      (yield* invalid("the consensus is not signed"))
    const digest = suite.sha1(signed)
    const signatures = signaturesOn(suite, signers, "sha1", digest)
    return yield* Consensus.DetachedSignatures.encode({
      consensusDigest: Bytes.toHex(digest),
      validAfter,
      freshUntil,
      validUntil,
      signatures,
    })
  })
