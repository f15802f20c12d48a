/**
 * What a directory cache answers to each URL (dir-spec §4 and appendix B). Requests are HTTP, and come over a
 * BEGIN_DIR stream.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type * as KeyCertificates from "../document/KeyCertificates.ts"
import type { Descriptor, DirectoryCache } from "./DirectoryCache.ts"

/** C tor's REASONABLY_LIVE_TIME: no client can use a consensus that expired longer ago. */
const MAX_STALENESS = 86_400_000

/** A request, with the names of its headers in lower case and no `.z` on its path. */
export interface Request {
  readonly method: string
  readonly path: string
  readonly headers: Readonly<Record<string, string>>
  readonly body: Uint8Array
}

/** An answer, not yet compressed. */
export interface Response {
  readonly status: number
  readonly headers?: Readonly<Record<string, string>> | undefined
  readonly body?: Uint8Array | undefined
}

/** What there is to serve. */
export interface Holdings {
  readonly cache: DirectoryCache | undefined
  /** The relay's own descriptor. A bridge's clients have no other source for it. */
  readonly own: () => Descriptor
  readonly now: number
}

const NOT_MODIFIED: Response = { status: 304 }
const NOT_FOUND: Response = { status: 404 }

/** The documents that were found, each once: a short request must not buy a huge answer. */
const found = (documents: ReadonlyArray<Uint8Array | undefined>): Response => {
  const present = [...new Set(documents)].filter((document) => document !== undefined)
  return present.length === 0 ? NOT_FOUND : { status: 200, body: Bytes.concat(present) }
}

const hexList = (list: string): Array<string> => list.toUpperCase().split("+")

/** NaN, which is before and after nothing, if the header is absent or no date. */
const modifiedSince = ({ headers }: Request): number => Date.parse(headers["if-modified-since"] ?? "")

const consensus = (request: Request, { cache, now }: Holdings, base?: string, signers?: string): Response => {
  if (!cache || now > cache.consensus.header.validUntil + MAX_STALENESS) return NOT_FOUND
  const { bytes, header } = cache.consensus
  // A client names the authorities that it trusts, by a prefix of each, and needs over half of them.
  const wanted = signers ? hexList(signers) : []
  const signed = wanted.filter((prefix) =>
    header.signatures.some(({ identity }) => identity.startsWith(prefix)),
  )
  if (signers && signed.length <= wanted.length / 2) return NOT_FOUND
  if (header.validAfter <= modifiedSince(request)) return NOT_MODIFIED
  const held = (base ?? request.headers["x-or-diff-from-consensus"] ?? "").toUpperCase().split(/[, ]+/)
  const diff = cache.earlier.find(({ digest }) => held.includes(digest))?.diff()
  return base && !diff ? NOT_FOUND : { status: 200, body: diff ?? bytes }
}

const CERTIFICATE_NAMES: Readonly<Record<string, (certificate: KeyCertificates.Verified) => string>> = {
  fp: ({ identity }) => identity,
  sk: ({ signingKeyDigest }) => signingKeyDigest,
  "fp-sk": ({ identity, signingKeyDigest }) => `${identity}-${signingKeyDigest}`,
}

const certificates = (request: Request, { cache }: Holdings, by?: string, list: string = ""): Response => {
  const wanted = hexList(list)
  const matching = (cache?.certificates ?? []).filter(
    (one) => !by || wanted.includes(CERTIFICATE_NAMES[by]!(one)),
  )
  const newer = matching.filter(({ published }) => !(published < modifiedSince(request)))
  return matching.length > 0 && newer.length === 0 ? NOT_MODIFIED : found(newer.map(({ bytes }) => bytes))
}

const microdescriptors = (_: Request, { cache }: Holdings, list: string = ""): Response =>
  found(
    list
      .split("-")
      .map((digest) => cache?.microdescriptors.get(digest) ?? cache?.earlierMicrodescriptors.get(digest)),
  )

const descriptors = (_: Request, { cache, own }: Holdings, by?: string, list: string = ""): Response => {
  const wanted = new Set(hexList(list))
  const known = cache?.descriptors ?? []
  if (!by) return found(known.map(({ bytes }) => bytes))
  const key = by === "fp" ? "fingerprint" : "digest"
  // Our own comes last, and so wins over a copy in the cache.
  const byName = new Map([...known, own()].map((descriptor) => [descriptor[key], descriptor.bytes]))
  return found(Array.from(wanted, (name) => byName.get(name)))
}

type Route = (request: Request, holdings: Holdings, ...parts: ReadonlyArray<string | undefined>) => Response

const ROUTES: ReadonlyArray<readonly [RegExp, Route]> = [
  [/^\/tor\/status-vote\/current\/consensus-microdesc(?:\/diff\/(\w+))?(?:\/([\da-fA-F+]*))?$/, consensus],
  [/^\/tor\/keys\/(?:all|(fp|sk|fp-sk)\/(.+))$/, certificates],
  [/^\/tor\/micro\/d\/(.+)$/, microdescriptors],
  [/^\/tor\/server\/(?:all|(fp|d)\/(.+))$/, descriptors],
  [/^\/tor\/server\/authority$/, (_, { own }) => found([own().bytes])],
]

/** Answers a request for directory documents. */
export const answer = (request: Request, holdings: Holdings): Response => {
  if (request.method !== "GET") return { status: 400 }
  for (const [pattern, route] of ROUTES) {
    const match = pattern.exec(request.path)
    if (match) return route(request, holdings, ...match.slice(1))
  }
  return NOT_FOUND
}
