/**
 * The digests by which documents name one another (dir-spec §1.3). A consensus names each descriptor by its
 * digest, so the authorities' signatures cover the descriptors too.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { AnyDocument, DocumentType } from "../../spec/document/AnyDocument.ts"
import * as Base64 from "../../spec/document/Base64.ts"
import * as Consensus from "../../spec/document/Consensus.ts"
import * as Document from "../../spec/document/Document.ts"
import * as KeyCertificate from "../../spec/document/KeyCertificate.ts"
import * as OnionDescriptorV2 from "../../spec/document/OnionDescriptorV2.ts"
import * as ServerDescriptor from "../../spec/document/ServerDescriptor.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as Signing from "./Signing.ts"

/** A document's digests, each spelled as the documents that refer to it spell it. */
export interface Digests {
  /** Of the signed part, in hexadecimal: how a consensus names a descriptor or a vote. */
  readonly sha1: string | undefined
  /** Of the whole, in base64: how a consensus names a microdescriptor. Of a consensus or vote, of the signed part. */
  readonly sha256: string | undefined
  /** Of the signed part of a consensus, in hexadecimal: how a diff names its base. */
  readonly sha3_256: string | undefined
}

const MARKERS: Partial<Record<DocumentType, string>> = {
  "server-descriptor": ServerDescriptor.SIGNED_THROUGH,
  "extra-info": ServerDescriptor.SIGNED_THROUGH,
  "network-status-consensus-3": Consensus.SIGNED_THROUGH,
  "network-status-microdesc-consensus-3": Consensus.SIGNED_THROUGH,
  "network-status-vote-3": Consensus.SIGNED_THROUGH,
  "dir-key-certificate-3": KeyCertificate.SIGNED_THROUGH,
  "hidden-service-descriptor": OnionDescriptorV2.SIGNED_THROUGH,
}

/** What a document's RSA signature covers, up to and including this. */
export const markerOf = (document: AnyDocument): string | undefined =>
  document.type === "network-status-2"
    ? `${Consensus.SIGNED_THROUGH}${document.value.nickname}\n`
    : MARKERS[document.type]

/** Blank lines may follow a descriptor, and are no part of it. */
const trimmed = (bytes: Uint8Array): Uint8Array =>
  bytes.subarray(0, bytes.findLastIndex((byte) => byte !== 0x0a) + 2)

/** A document's digests. A published bridge document gives those of the original, which it states. */
export const of = (suite: Suite, document: AnyDocument): Digests => {
  const { type, bytes } = document
  if (type === "bridge-server-descriptor" || type === "bridge-extra-info")
    return { sha1: document.value.digest, sha256: document.value.digestSha256, sha3_256: undefined }
  const marker = markerOf(document)
  const signed = marker === undefined ? undefined : Document.through(bytes, marker)
  const status = marker === Consensus.SIGNED_THROUGH ? signed : undefined
  return {
    sha1: signed && Bytes.toHex(suite.sha1(signed)),
    sha256: Base64.bare(suite.sha256(status ?? (signed ? trimmed(bytes) : bytes))),
    sha3_256: status && Bytes.toHex(suite.sha3_256(status)),
  }
}

/** The fingerprint of the relay or authority that a document is from or about, if there is only one. */
export const fingerprintOf = (suite: Suite, document: AnyDocument): string | undefined => {
  // The line is optional in a descriptor, but the key is not.
  if (document.type === "server-descriptor")
    return document.value.fingerprint ?? Signing.fingerprint(suite, document.value.identityKey)
  if (document.type === "network-status-vote-3") return document.value.authority.identity
  return "fingerprint" in document.value ? document.value.fingerprint : undefined
}

/** Every digest of a document, in upper-case hexadecimal. */
export const inHex = (suite: Suite, document: AnyDocument): Array<string> => {
  const { sha1, sha256 = "", sha3_256 } = of(suite, document)
  return [sha1, Base64.toHex(sha256, 32), sha3_256].filter((digest) => digest !== undefined)
}
