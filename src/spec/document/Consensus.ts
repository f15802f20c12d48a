/**
 * Votes and consensuses (dir-spec §3.4.1). Decoding checks no signature: the client takes a
 * consensus only from `protocol/document/ConsensusTrust`.
 */
import * as Schema from "effect/Schema"
import { Writer } from "./Cursor.ts"
import * as Document from "./Document.ts"
import * as KeyCertificate from "./KeyCertificate.ts"
import * as Protocols from "./Protocols.ts"
import type { Target } from "./Rule.ts"
import { tables } from "./StatusEntry.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, flag, lazySections, many, once, optional, ordered, section, sections } = Table
const { hexDigest, pairs, struct, text, time, token, uint } = Value

/** Every signature covers the document up to and including this. */
export const SIGNED_THROUGH: string = "\ndirectory-signature "

/** Recommended versions of tor, with commas between them. */
export const versionList: Value.Value<ReadonlyArray<string>> = Value.rest(
  Value.separated(",", Value.matching(/^[!-+\--~]+$/, "a version")),
)

const lifetime = [
  once("valid-after", { validAfter: time }),
  once("fresh-until", { freshUntil: time }),
  once("valid-until", { validUntil: time }),
] as const

const sharedRandom = struct({ reveals: uint(), value: Value.base64(32) })

const preamble = [
  ...lifetime,
  once("voting-delay", { voteSeconds: uint(), distSeconds: uint() }),
  optional("client-versions", { clientVersions: versionList }),
  optional("server-versions", { serverVersions: versionList }),
  many("package", { packages: struct({ name: token, version: token, url: token, digests: pairs(token) }) }),
  once("known-flags", { knownFlags: Value.list(token) }),
  optional("recommended-client-protocols", { recommendedClientProtocols: Protocols.value }),
  optional("recommended-relay-protocols", { recommendedRelayProtocols: Protocols.value }),
  optional("required-client-protocols", { requiredClientProtocols: Protocols.value }),
  optional("required-relay-protocols", { requiredRelayProtocols: Protocols.value }),
  optional("params", { params: pairs(Value.int32) }),
] as const

const sharedRandoms = [
  optional("shared-rand-previous-value", { sharedRandPrevious: sharedRandom }),
  optional("shared-rand-current-value", { sharedRandCurrent: sharedRandom }),
] as const

const source = {
  nickname: token,
  identity: hexDigest,
  hostname: token,
  address: Value.ipv4,
  dirPort: Value.port,
  orPort: Value.port,
}

// A legacy key's entry has neither of the last two.
const authority = Table.make(
  first("dir-source", source),
  optional("contact", { contact: text }),
  optional("vote-digest", { voteDigest: hexDigest }),
)

const algorithmName = Value.matching(/^[a-z][a-z0-9-]{1,20}$/, "an algorithm")

// Left out for SHA-1, which shows by a fingerprint in its place.
const algorithm: Value.Value<string> = {
  type: algorithmName.type,
  read: (reader) => (reader.peek().length === 40 ? "sha1" : token.read(reader)),
  write: (writer, name) => (name === "sha1" ? undefined : writer.word(name)),
}

const signer = { identity: hexDigest, signingKeyDigest: hexDigest, signature: Value.object("SIGNATURE") }
const signature = struct({ algorithm, ...signer })

/** One authority's signature. */
export interface Signature extends Value.Type<typeof signature> {}

/** The `directory-signature` item, for adding to a document that is already written. */
export const signatureItem = (value: Signature): string => {
  const writer = new Writer()
  writer.word("directory-signature")
  signature.write(writer, value)
  writer.endItem()
  return writer.text
}

const footer = ordered(flag("directory-footer", "hasFooter"))
const signatures = {
  ...ordered(many("directory-signature", { signatures: signature }, 1)),
  // A consensus that is whole up to its last weight may have been saved before it was signed.
  isExcused: ({ bandwidthWeights }: Target) => Object.hasOwn(bandwidthWeights ?? {}, "Wmm"),
}

const head = [
  once("vote-status consensus", {}),
  optional("consensus-method", { consensusMethod: uint() }),
  ...preamble,
  ...sharedRandoms,
  sections({ authorities: authority }),
] as const
const tail = [
  footer,
  optional("bandwidth-weights", { bandwidthWeights: pairs(Value.int32) }),
  signatures,
] as const

const microdescOpening = first("network-status-version 3", { flavor: Value.oneOf("microdesc") })
const nsOpening = first("network-status-version 3", {
  flavor: Value.map(
    Value.optional(Value.oneOf("ns")),
    () => Schema.Literal("ns"),
    (): "ns" => "ns",
    () => undefined,
  ),
})

const microdesc = Table.make(microdescOpening, ...head, sections({ entries: tables.microdesc }), ...tail)

/** The consensus that clients use, not yet checked. */
export interface MicrodescConsensus extends Table.Type<typeof microdesc> {}
/** The consensus that clients use, not yet checked. */
export const MicrodescConsensus: Document.Format<MicrodescConsensus> = Document.make(
  "MicrodescConsensus",
  microdesc,
)

const ns = Table.make(nsOpening, ...head, sections({ entries: tables.ns }), ...tail)

/** The consensus that lists server descriptors, not yet checked. */
export interface NsConsensus extends Table.Type<typeof ns> {}
/** The consensus that lists server descriptors, not yet checked. */
export const NsConsensus: Document.Format<NsConsensus> = Document.make("NsConsensus", ns)

/** All of a consensus but its flavour and its relays. */
export interface ConsensusHeader extends Omit<NsConsensus, "flavor" | "entries"> {}

/** A network status whose entries are decoded only when they are asked for. */
export type WithLazyEntries<A extends { readonly entries: ReadonlyArray<unknown> }> = Omit<A, "entries"> & {
  readonly entries: ReadonlyArray<Table.Lazy<A["entries"][number]>>
}

/** Formats that only decode, with the entries left for later. */
export const lazy: {
  readonly microdesc: Document.Format<WithLazyEntries<MicrodescConsensus>>
  readonly ns: Document.Format<WithLazyEntries<NsConsensus>>
} = {
  microdesc: Document.make(
    "MicrodescConsensus",
    Table.make(microdescOpening, ...head, lazySections({ entries: tables.microdesc }), ...tail),
  ),
  ns: Document.make(
    "NsConsensus",
    Table.make(nsOpening, ...head, lazySections({ entries: tables.ns }), ...tail),
  ),
}

const microdescHead = Table.make(microdescOpening, ...head)
const signatureList = Table.make(signatures)

/** The two ends of a microdescriptor consensus, which are all that checking its signatures takes. */
export const ends: {
  readonly head: Document.Format<Table.Type<typeof microdescHead>>
  readonly signatures: Document.Format<Table.Type<typeof signatureList>>
} = {
  head: Document.make("MicrodescConsensus", microdescHead),
  signatures: Document.make("MicrodescConsensus's signatures", signatureList),
}

const vote = Table.make(
  first("network-status-version 3", {}),
  once("vote-status vote", {}),
  optional("consensus-methods", { consensusMethods: Value.list(uint()) }),
  once("published", { published: time }),
  ...preamble,
  optional("flag-thresholds", { flagThresholds: pairs(Value.decimal) }),
  optional("bandwidth-file-headers", {
    bandwidthFileHeaders: pairs(Value.matching(/^[!-~]*$/, "printable ASCII")),
  }),
  optional("bandwidth-file-digest", { bandwidthFileDigests: pairs(token) }),
  once("dir-source", { authority: struct(source) }),
  once("contact", { contact: text }),
  optional("legacy-dir-key", { legacyIdentity: hexDigest }),
  flag("shared-rand-participate", "sharedRandParticipate"),
  many("shared-rand-commit", {
    sharedRandCommits: struct({
      version: uint(),
      algorithm: token,
      identity: hexDigest,
      commit: Value.base64(),
      reveal: Value.optional(Value.base64()),
    }),
  }),
  ...sharedRandoms,
  section({ certificate: KeyCertificate.table }),
  sections({ entries: tables.vote }),
  footer,
  signatures,
)

/** One authority's view of the network, not yet checked. */
export interface Vote extends Table.Type<typeof vote> {}
/** One authority's view of the network, not yet checked. */
export const Vote: Document.Format<Vote> = Document.make("Vote", vote)

const detached = Table.make(
  first("consensus-digest", { consensusDigest: hexDigest }),
  ...lifetime,
  many("additional-digest", {
    additionalDigests: struct({
      flavor: token,
      algorithm: token,
      digest: Value.matching(/^(?:[0-9A-Fa-f]{2})+$/, "hexadecimal"),
    }),
  }),
  many("additional-signature", {
    additionalSignatures: struct({ flavor: token, algorithm: token, ...signer }),
  }),
  many("directory-signature", { signatures: signature }),
)

/** The signatures that authorities exchange for a consensus (dir-spec §3.10). */
export interface DetachedSignatures extends Table.Type<typeof detached> {}
/** The signatures that authorities exchange for a consensus (dir-spec §3.10). */
export const DetachedSignatures: Document.Format<DetachedSignatures> = Document.make(
  "DetachedSignatures",
  detached,
)
