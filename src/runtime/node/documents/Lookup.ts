/** Finds documents in a source without keeping the others. */
import * as Digests from "../../../protocol/document/Digests.ts"
import * as EntryDescriptors from "../../../protocol/document/EntryDescriptors.ts"
import * as Verification from "../../../protocol/document/Verification.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import * as Fingerprint from "../../../spec/document/Fingerprint.ts"
import { parseDigest } from "../../../spec/document/Resource.ts"
import type { TorDocument } from "../../documents/DocumentReader.ts"
import { InputError } from "../../errors.ts"
import { nodeSuite } from "../crypto/NodeSuite.ts"
import { type DocumentSource, read } from "./Archive.ts"

/** A digest in hexadecimal or base64, or a fingerprint in any usual spelling. */
export type DocumentQuery = { readonly digest: string } | { readonly fingerprint: string }

const invalid = (text: string, what: string): never => {
  throw new InputError({ message: `${JSON.stringify(text)} is not ${what}.` })
}

/** Reads past bad documents, but not past a source that cannot be read, which could hide the one that is wanted. */
async function* readable(
  sources: ReadonlyArray<DocumentSource>,
  signal: AbortSignal | undefined,
  select?: (names: ReadonlyArray<string>) => boolean,
): AsyncGenerator<TorDocument> {
  for (const source of sources)
    for await (const result of read(source, { lenient: true }, select)) {
      signal?.throwIfAborted()
      if (result.type !== "unreadable") yield result
      else if (result.line === 0) throw new InputError({ message: result.message, cause: result })
    }
}

/** CollecTor keeps a descriptor at `a/b/abcd...`, so all other paths of that form can be passed over. */
const mayHold =
  (digest: string) =>
  (names: ReadonlyArray<string>): boolean => {
    const upper = names.map((name) => name.toUpperCase())
    const digits = upper.filter((name) => /^[0-9A-F]$/.test(name)).join("")
    const isOthers = (name: string): boolean =>
      name.length === digest.length && /^[0-9A-F]+$/.test(name) && name !== digest
    return digest.startsWith(digits) && !upper.some(isOthers)
  }

/** The first document with a digest, or every document of a relay or authority. */
export const find = async (
  source: DocumentSource,
  query: DocumentQuery,
  signal?: AbortSignal,
): Promise<Array<TorDocument>> => {
  if ("digest" in query) {
    const digest = parseDigest(query.digest.trim()) ?? invalid(query.digest, "a digest")
    for await (const document of readable([source], signal, mayHold(digest)))
      if (Digests.inHex(nodeSuite, document).includes(digest)) return [document]
    return []
  }
  const fingerprint = Fingerprint.parse(query.fingerprint) ?? invalid(query.fingerprint, "a fingerprint")
  const found: Array<TorDocument> = []
  for await (const document of readable([source], signal))
    if (Digests.fingerprintOf(nodeSuite, document) === fingerprint) found.push(document)
  return found
}

/** Each entry with the descriptor or microdescriptor that it names, from any number of sources. */
export const join = async <E extends EntryDescriptors.Naming>(
  entries: ReadonlyArray<E>,
  sources: ReadonlyArray<DocumentSource>,
  signal?: AbortSignal,
): Promise<Array<EntryDescriptors.Joined<E>>> => {
  const joiner = EntryDescriptors.make(nodeSuite, entries)
  for await (const document of readable(sources, signal)) joiner.add(document)
  return joiner.result()
}

/** Prepares to check documents, with the key certificates and server descriptors of these sources. */
export const verifier = async (
  sources: ReadonlyArray<DocumentSource>,
  { at, authorities }: Omit<Verification.VerifyOptions, "keys">,
  now: number,
  signal?: AbortSignal,
): Promise<ReturnType<typeof Verification.make>> => {
  const keys = new Map<unknown, TorDocument>()
  for await (const document of readable(sources, signal)) {
    // One descriptor for each relay will do, whatever the size of the archive.
    if (document.type === "server-descriptor") keys.set(Bytes.toLatin1(document.value.identityKey), document)
    if (document.type === "dir-key-certificate-3") keys.set(document, document)
  }
  return Verification.make(nodeSuite, now, { at, authorities, keys: keys.values() })
}
