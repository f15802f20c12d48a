/** A consensus whose relays are decoded only when they are looked at. */
import * as Either from "effect/Either"
import { type ConsensusHeader, lazy } from "./Consensus.ts"
import type { DocumentError } from "./Cursor.ts"
import * as Document from "./Document.ts"
import * as Fingerprint from "./Fingerprint.ts"
import type { MicrodescEntry, NsEntry } from "./StatusEntry.ts"
import type { Lazy } from "./Table.ts"

/** An entry of either flavour. */
export type Entry = MicrodescEntry | NsEntry

/** A consensus of either flavour, not checked. It keeps the whole text alive. */
export interface ConsensusIndex {
  readonly flavor: "microdesc" | "ns"
  readonly header: ConsensusHeader
  /** In order of fingerprint. */
  readonly entries: ReadonlyArray<Lazy<Entry>>
}

/** Decodes all of a consensus but its entries. */
export const open = (
  bytes: Uint8Array,
  options?: Document.ReadOptions,
): Either.Either<ConsensusIndex, DocumentError> => {
  const isMicrodesc =
    Document.through(bytes.subarray(0, 1024), "network-status-version 3 microdesc") !== undefined
  const parsed: Either.Either<
    { readonly value: ConsensusHeader & Omit<ConsensusIndex, "header"> },
    DocumentError
  > = lazy[isMicrodesc ? "microdesc" : "ns"].read(bytes, options)
  return Either.map(parsed, ({ value: { flavor, entries, ...header } }) => ({ flavor, header, entries }))
}

/** Finds a relay by its fingerprint, in any usual spelling. It decodes about a dozen entries. */
export const find = (
  { entries }: ConsensusIndex,
  fingerprint: string,
): Either.Either<Entry | undefined, DocumentError> => {
  const wanted = Fingerprint.parse(fingerprint) ?? ""
  for (let low = 0, high = entries.length; low < high;) {
    const middle = (low + high) >>> 1
    const entry = entries[middle]!.decode()
    if (Either.isLeft(entry) || entry.right.fingerprint === wanted) return entry
    if (entry.right.fingerprint < wanted) low = middle + 1
    else high = middle
  }
  return Either.right(undefined)
}
