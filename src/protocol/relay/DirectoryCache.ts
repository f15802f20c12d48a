/**
 * The documents that a relay holds for its clients (dir-spec §4). Clients fetch the directory from such
 * caches, which spares the few authorities. They need not trust a cache, since they check every signature and
 * digest themselves.
 */
import type { Params } from "../../spec/document/Params.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as ConsensusDiffs from "../document/ConsensusDiffs.ts"
import type * as ConsensusTrust from "../document/ConsensusTrust.ts"
import type * as KeyCertificates from "../document/KeyCertificates.ts"

/** The earlier consensuses that a client can have a diff from. Clients renew theirs within three periods. */
const MAX_EARLIER = 4

/** A server descriptor with its names, both in upper-case hexadecimal. */
export interface Descriptor {
  readonly fingerprint: string
  readonly digest: string
  readonly bytes: Uint8Array
}

/** One consensus with what belongs to it. */
export interface Contents {
  readonly consensus: Pick<ConsensusTrust.Verified, "bytes" | "header" | "params">
  readonly certificates: ReadonlyArray<KeyCertificates.Verified>
  readonly microdescriptors: Iterable<{ readonly digest: string; readonly bytes: Uint8Array }>
  readonly descriptors?: Iterable<Descriptor> | undefined
}

interface Earlier {
  readonly digest: string
  readonly bytes: Uint8Array
  /** From this one to the current one. It is made when first asked for. */
  readonly diff: () => Uint8Array
}

/** It never changes, so many relays can share one. */
export interface DirectoryCache extends Pick<Contents, "consensus" | "certificates"> {
  readonly params: Params
  /** What a request for a diff calls the consensus. */
  readonly digest: string
  /** Newest first. */
  readonly earlier: ReadonlyArray<Earlier>
  readonly microdescriptors: ReadonlyMap<string, Uint8Array>
  /** Those of the last consensus, which a client may still be working with. */
  readonly earlierMicrodescriptors: ReadonlyMap<string, Uint8Array>
  readonly descriptors: ReadonlyArray<Descriptor>
}

const earlier = (suite: Suite, digest: string, bytes: Uint8Array, current: Uint8Array): Earlier => {
  let diff: Uint8Array | undefined
  return { digest, bytes, diff: () => (diff ??= ConsensusDiffs.make(suite, bytes, current)) }
}

/** The cache with new contents. It keeps of `previous` what clients that lag behind will ask for. */
export const update = (
  suite: Suite,
  previous: DirectoryCache | undefined,
  { certificates, consensus, descriptors = [], microdescriptors }: Contents,
): DirectoryCache => {
  const { bytes, header, params } = consensus
  const digest = ConsensusDiffs.digestOf(suite, bytes)
  const bases = previous
    ? [{ digest: previous.digest, bytes: previous.consensus.bytes }, ...previous.earlier]
    : []
  return {
    consensus: { bytes, header, params },
    certificates,
    params,
    digest,
    earlier: bases
      .filter((base) => base.digest !== digest)
      .slice(0, MAX_EARLIER)
      .map((base) => earlier(suite, base.digest, base.bytes, bytes)),
    microdescriptors: new Map(Array.from(microdescriptors, (one) => [one.digest, one.bytes])),
    earlierMicrodescriptors:
      (previous?.digest === digest ? previous.earlierMicrodescriptors : previous?.microdescriptors) ??
      new Map(),
    descriptors: [...descriptors],
  }
}
