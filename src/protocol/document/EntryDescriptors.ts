/**
 * Pairs a consensus's entries with the descriptors or microdescriptors that they name (dir-spec §3.4.1), for
 * programs that read archives. The client does this in `path/NetDir.ts`.
 */
import type { AnyDocument } from "../../spec/document/AnyDocument.ts"
import type { Microdescriptor } from "../../spec/document/Microdescriptor.ts"
import type { ServerDescriptor } from "../../spec/document/ServerDescriptor.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as Digests from "./Digests.ts"

/** An entry of any network status. */
export type Naming = { readonly descriptorDigest: string } | { readonly microdescriptorDigest: string }

/** An entry, and the document that it names if that was among those given. */
export interface Joined<E extends Naming> {
  readonly entry: E
  readonly descriptor:
    (E extends { readonly descriptorDigest: string } ? ServerDescriptor : Microdescriptor) | undefined
}

/** Takes documents one at a time and keeps only those that an entry names, so that any number can pass. */
export interface Joiner<E extends Naming> {
  readonly add: (document: AnyDocument) => void
  readonly result: () => Array<Joined<E>>
}

const digestIn = (entry: Naming): string =>
  "descriptorDigest" in entry ? entry.descriptorDigest : entry.microdescriptorDigest

/** Matches by digest, never by fingerprint: a relay has many descriptors. */
export const make = <E extends Naming>(suite: Suite, entries: ReadonlyArray<E>): Joiner<E> => {
  const found = new Map<string | undefined, unknown>(entries.map((entry) => [digestIn(entry), undefined]))
  return {
    add: (document) => {
      if (document.type !== "server-descriptor" && document.type !== "microdescriptor") return
      const digest = Digests.of(suite, document)[document.type === "microdescriptor" ? "sha256" : "sha1"]
      if (found.has(digest)) found.set(digest, document.value)
    },
    result: () =>
      entries.map((entry) => ({ entry, descriptor: found.get(digestIn(entry)) as Joined<E>["descriptor"] })),
  }
}
