/** Every kind of document under one union, and how to tell which kind some bytes are. */
import * as Either from "effect/Either"
import * as Bytes from "../Bytes.ts"
import * as Onion from "../onion/Descriptor.ts"
import { BandwidthFile } from "./BandwidthFile.ts"
import { DetachedSignatures, MicrodescConsensus, NsConsensus, Vote } from "./Consensus.ts"
import { ConsensusDiff } from "./ConsensusDiff.ts"
import { binaryString, DocumentError, quote } from "./Cursor.ts"
import * as Document from "./Document.ts"
import { BridgeExtraInfo, ExtraInfo } from "./ExtraInfo.ts"
import { KeyCertificate } from "./KeyCertificate.ts"
import { Microdescriptor } from "./Microdescriptor.ts"
import { BridgeStatus, ExitList, NetworkStatusV2 } from "./NetworkStatus.ts"
import { OnionDescriptorV2 } from "./OnionDescriptorV2.ts"
import { BridgeDescriptor, ServerDescriptor } from "./ServerDescriptor.ts"
import { MicrodescEntry, NsEntry, V2Entry, VoteEntry } from "./StatusEntry.ts"

// By CollecTor's `@type` names, where it has one. Of those that open alike, the most usual is first.
const FORMATS = {
  "server-descriptor": ServerDescriptor,
  "bridge-server-descriptor": BridgeDescriptor,
  "extra-info": ExtraInfo,
  "bridge-extra-info": BridgeExtraInfo,
  microdescriptor: Microdescriptor,
  "network-status-consensus-3": NsConsensus,
  "network-status-microdesc-consensus-3": MicrodescConsensus,
  "network-status-vote-3": Vote,
  "network-status-2": NetworkStatusV2,
  "bridge-network-status": BridgeStatus,
  "detached-signature-3": DetachedSignatures,
  "dir-key-certificate-3": KeyCertificate,
  "consensus-diff": ConsensusDiff,
  "status-entry": NsEntry,
  "status-entry-microdesc": MicrodescEntry,
  "status-entry-vote": VoteEntry,
  "status-entry-2": V2Entry,
  "bandwidth-file": BandwidthFile,
  tordnsel: ExitList,
  "hidden-service-descriptor": OnionDescriptorV2,
  "hidden-service-descriptor-3": Onion.OnionDescriptor,
  "onion-middle-layer": Onion.OnionMiddleLayer,
  "onion-inner-layer": Onion.OnionInnerLayer,
  "onion-introduction-point": Onion.OnionIntroductionPoint,
} as const

/** The name of a kind of document. */
export type DocumentType = keyof typeof FORMATS

/** What each kind decodes to. */
export type DocumentValues = { readonly [T in DocumentType]: (typeof FORMATS)[T]["Type"] }

/** A document of any kind, or of the kinds `T`. Its signatures have not been checked. */
export type AnyDocument<T extends DocumentType = DocumentType> = {
  readonly [K in T]: Document.Parsed<DocumentValues[K]> & { readonly type: K }
}[T]

/** The names of all kinds. */
export const documentTypes: ReadonlyArray<DocumentType> = Object.keys(FORMATS) as Array<DocumentType>

const isType = (name: string): name is DocumentType => Object.hasOwn(FORMATS, name)

/** Enough for any annotations, and the lines that tell a document's kind. */
const HEAD_BYTES = 4096

const keywordOf = (line: string): string => /^\S*/.exec(line)![0]

const byContent = (head: string, bytes: Uint8Array): DocumentType | undefined => {
  const has = (marker: string): boolean => Document.through(bytes, marker) !== undefined
  const keyword = keywordOf(head)
  if (keyword === "router" && has("\nrouter-digest ")) return "bridge-server-descriptor"
  if (keyword === "extra-info" && has("\nrouter-digest ")) return "bridge-extra-info"
  if (head.startsWith("network-status-version 2")) return "network-status-2"
  if (head.startsWith("network-status-version 3 microdesc")) return "network-status-microdesc-consensus-3"
  if (keyword === "network-status-version" && head.includes("\nvote-status vote"))
    return "network-status-vote-3"
  if (/^r \S+ \S+ \d{4}-/.test(head)) return "status-entry-microdesc"
  if (keyword === "r" && /\n(?:m|id|stats) /.test(head)) return "status-entry-vote"
  if (keyword === "ExitNode") return "tordnsel"
  if (/^\d{9,11}\n/.test(head)) return "bandwidth-file"
  return keyword === "" ? undefined : documentTypes.find((type) => FORMATS[type].opening === keyword)
}

/** The kind of one document: from its `@type` annotation, else from its content. */
export const detect = (bytes: Uint8Array): Either.Either<DocumentType, string> => {
  const [, annotations = "", head = ""] = /^((?:@[^\n]*\n|[ \t]*\n)*)([^]*)/.exec(
    binaryString(bytes.subarray(0, HEAD_BYTES)),
  )!
  const [, name, major = "1"] = /^@type +(\S+)(?: +(\d+))?/m.exec(annotations) ?? []
  if (/^[^\n]*\r[^\n]*\r/.test(annotations + head))
    return Either.left("its lines end in carriage returns alone")
  if (name !== undefined)
    return isType(name) && major === "1"
      ? Either.right(name)
      : Either.left(`the type ${quote(`${name} ${major}`)} is not one that is known`)
  const found = byContent(head, bytes)
  if (found) return Either.right(found)
  return Either.left(
    head === ""
      ? "the document is empty"
      : `this is not a Tor directory document: it starts with ${quote(head.split("\n")[0]!)}`,
  )
}

/** How to read a document of any kind. */
export interface DecodeOptions extends Document.ReadOptions {
  /** The kind, where the annotation and the content should not decide. */
  readonly type?: DocumentType | undefined
}

/** Decodes one document of any kind, and the annotations before it. */
export const decode = (
  bytes: Uint8Array,
  options: DecodeOptions = {},
): Either.Either<AnyDocument, DocumentError> =>
  Either.flatMap(
    Either.mapLeft(
      options.type ? Either.right(options.type) : detect(bytes),
      (problem) => new DocumentError("Document", options.line ?? 1, problem),
    ),
    (type) => {
      const text = type === "onion-middle-layer" || type === "onion-inner-layer" ? Onion.unpad(bytes) : bytes
      const parsed: Either.Either<Document.Parsed<unknown>, DocumentError> = FORMATS[type].read(text, options)
      return Either.map(parsed, (document) => ({ type, ...document }) as AnyDocument)
    },
  )

// Keywords that open a document and are no line of another, but for the certificate in a vote.
const OPENERS = [
  ServerDescriptor,
  ExtraInfo,
  NsConsensus,
  DetachedSignatures,
  OnionDescriptorV2,
  Onion.OnionDescriptor,
].map(({ opening }) => opening)

const enders = (firstLine: Uint8Array): ReadonlyArray<string> => {
  const keyword = keywordOf(Bytes.toLatin1(firstLine.subarray(0, 64)))
  if (keyword === ConsensusDiff.opening || keyword === "ExitNode" || keyword === "") return []
  return keyword === NsConsensus.opening ? OPENERS : [keyword, KeyCertificate.opening, ...OPENERS]
}

/** Cuts concatenated documents of any kinds apart. */
export const split = (bytes: Uint8Array, firstLine?: number): Generator<Document.Piece> =>
  Document.split(bytes, enders, firstLine)
