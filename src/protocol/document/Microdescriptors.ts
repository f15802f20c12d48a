/**
 * A microdescriptor is the part of a relay's descriptor that a client needs: its keys, family and exit ports
 * (dir-spec §3.3). It has no signature. The consensus lists its digest instead, so a cache that alters one is
 * found out.
 */
import * as Either from "effect/Either"
import * as Base64 from "../../spec/document/Base64.ts"
import * as Document from "../../spec/document/Document.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import { Microdescriptor } from "../../spec/document/Microdescriptor.ts"
import type { Pool } from "../../spec/document/Pool.ts"
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import type { Draft } from "../../spec/document/Table.ts"
import type { Suite } from "../crypto/Suite.ts"
import { decoded, reject, type Rejection } from "../Rejection.ts"
import type { Verified } from "./ServerDescriptors.ts"

/** A microdescriptor that a circuit can be built with. */
export interface Usable extends Microdescriptor {
  readonly ntorOnionKey: Uint8Array
}

/** A microdescriptor and its digest. Trust it only if a verified consensus lists that digest. */
export interface Digested {
  readonly digest: string
  readonly value: Usable
  /** A view of the input, without annotations. */
  readonly bytes: Uint8Array
  readonly annotations: ReadonlyArray<Document.Annotation>
}

/** The SHA-256 digest in base64 without padding, as a consensus lists it. */
export const digestOf = (suite: Suite, bytes: Uint8Array): string => Base64.bare(suite.sha256(bytes))

const isUsable = (value: Microdescriptor): value is Usable => value.ntorOnionKey !== undefined

const digested = (
  { value, bytes, annotations }: Document.Parsed<Microdescriptor>,
  digest: string,
): Either.Either<Digested, Rejection> =>
  isUsable(value)
    ? Either.right({ digest, value, bytes, annotations })
    : reject("a microdescriptor has no ntor onion key")

/** Decodes concatenated microdescriptors strictly, each when it is asked for. */
export function* readAll(suite: Suite, bytes: Uint8Array): Generator<Either.Either<Digested, Rejection>> {
  for (const result of Document.readAll(Microdescriptor, bytes))
    yield Either.flatMap(decoded(result), (parsed) => digested(parsed, digestOf(suite, parsed.bytes)))
}

/** The text of one microdescriptor, as a view of the input. */
export type Piece = Pick<Digested, "digest" | "bytes">

/** A microdescriptor that a consensus lists. Without a value it is of no use, and no source has a better one. */
export interface Vouched extends Piece {
  readonly value: Usable | undefined
}

/** Cuts concatenated microdescriptors apart, and decodes none. */
export function* split(suite: Suite, input: Uint8Array): Generator<Piece> {
  const enders = [Microdescriptor.opening]
  for (const { bytes } of Document.split(input, () => enders)) yield { digest: digestOf(suite, bytes), bytes }
}

/**
 * Gives one result for each of concatenated microdescriptors: `undefined` unless its digest is wanted.
 * The digest comes first, so that nothing is decoded that no consensus vouches for.
 */
export function* readWanted(
  suite: Suite,
  input: Uint8Array,
  isWanted: (digest: string) => boolean,
  pool?: Pool,
): Generator<Vouched | undefined> {
  const decode = ({ bytes, digest }: Piece): Vouched => {
    const value = Either.getOrUndefined(Microdescriptor.read(bytes, { pool }))?.value
    return { digest, bytes, value: value && isUsable(value) ? value : undefined }
  }
  for (const piece of split(suite, input)) yield isWanted(piece.digest) ? decode(piece) : undefined
}

/** Makes a microdescriptor from fields of our own. A failure is a defect, so it throws. */
export const build = (suite: Suite, draft: Draft<Usable>): Digested => {
  const [result] = readAll(suite, Document.bytesOf(Microdescriptor, draft))
  return Either.getOrThrowWith(result!, (error) => error)
}

const canonicalMember = (member: string): Array<string> => {
  if (!member.startsWith("$")) return [/^[A-Za-z0-9]{1,19}$/.test(member) ? member.toLowerCase() : member]
  const digits = /^\$([0-9a-f]{40})(?:[=~]|$)/i.exec(member)?.[1]
  return digits ? [`$${digits.toUpperCase()}`] : []
}

/** The microdescriptor that authorities derive from a descriptor, at consensus method 35. */
export const fromDescriptor = (suite: Suite, verified: Verified): Digested => {
  const { descriptor, ed25519Identity, familyIds, fingerprint, ntorOnionKey } = verified
  const { family = [], ipv6PortPolicy, tapOnionKey } = descriptor
  const portPolicy = ExitPolicy.summarize(descriptor.exitPolicy, 4)
  return build(suite, {
    tapOnionKey,
    ntorOnionKey,
    family:
      family.length > 0
        ? [...new Set([`$${fingerprint}`, ...family.flatMap(canonicalMember)])].sort()
        : undefined,
    familyIds: familyIds.length > 0 ? familyIds : undefined,
    portPolicy: PortPolicy.allowsAny(portPolicy) ? portPolicy : undefined,
    ipv6PortPolicy: PortPolicy.allowsAny(ipv6PortPolicy) ? ipv6PortPolicy : undefined,
    ed25519Identity,
  })
}
