/**
 * Turns a consensus that someone sent into one that the client may use (dir-spec §3.4.1, §5.1). Whoever
 * writes the list of relays can put only their own in it. So a consensus counts only if over half of the
 * authorities signed it, and only during its lifetime. It then does not matter who delivered it.
 */
import * as Either from "effect/Either"
import * as Consensus from "../../spec/document/Consensus.ts"
import * as Document from "../../spec/document/Document.ts"
import * as Params from "../../spec/document/Params.ts"
import * as Protocols from "../../spec/document/Protocols.ts"
import type { MicrodescEntry } from "../../spec/document/StatusEntry.ts"
import type { Lazy } from "../../spec/document/Table.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import { decoded, ensure, ensureLive, reject, type Rejection } from "../Rejection.ts"
import * as KeyCertificates from "./KeyCertificates.ts"
import * as Signing from "./Signing.ts"

/** Several for each authority of any network. It bounds the RSA operations that a sender can cause. */
const MAX_SIGNATURES = 256

/** For what precedes the relays, and for the signatures. The public network's have 4 KB each. */
const MAX_END = 256 * 1024

// Only this module has the symbols, so only it can make a `Verified` or an `Unverified`.
const Unsigned = Symbol("Unsigned")
const Entries = Symbol("Entries")

/** A consensus of which only what is needed to check it has been read. */
export interface Unverified {
  /** What the sender says, for choosing whether to check it at all. */
  readonly claimed: Pick<Consensus.ConsensusHeader, "validAfter" | "freshUntil" | "validUntil" | "signatures">
  readonly bytes: Uint8Array
  /** How many unknown lines follow the signed part. */
  readonly [Unsigned]: number
}

/** A consensus that the authorities signed. It holds its whole text: keep its parts, not it. */
export interface Verified {
  readonly header: Consensus.ConsensusHeader
  readonly params: Params.Params
  /** The identities whose signatures were counted. */
  readonly signedBy: ReadonlyArray<string>
  readonly bytes: Uint8Array
  readonly [Entries]: ReadonlyArray<Lazy<MicrodescEntry>>
}

/** Whom to trust, and when. */
export interface Trust {
  readonly authorities: ReadonlyArray<{ readonly v3Identity: string }>
  readonly certificates: ReadonlyArray<KeyCertificates.Verified>
  readonly now: number
  readonly tolerance?: Signing.Tolerance | undefined
}

/** Which certificate a signature needs. */
export type KeyId = Pick<Consensus.Signature, "identity" | "signingKeyDigest">

/**
 * Decodes the head and the signatures of a microdescriptor consensus. The rest waits until it is known to
 * be signed, because decoded junk can take hundreds of times its size.
 */
export const parse = (input: Uint8Array): Either.Either<Unverified, Rejection> =>
  Either.gen(function* () {
    const signed = yield* Signing.signedPart(input, Consensus.SIGNED_THROUGH)
    const body = signed.subarray(0, 1 - Consensus.SIGNED_THROUGH.length)
    const head = Document.through(body.subarray(0, MAX_END), "\nr ")?.subarray(0, -2) ?? body
    const tail = input.subarray(body.length)
    yield* ensure(head.length <= MAX_END, `the consensus has over ${MAX_END} bytes before its relays`)
    yield* ensure(tail.length <= MAX_END, `the consensus has over ${MAX_END} bytes of signatures`)
    const start = yield* decoded(Consensus.ends.head.read(head))
    const { signatures, unknown } = yield* decoded(Consensus.ends.signatures.decode(tail))
    const { validAfter, freshUntil, validUntil } = start.value
    return {
      claimed: { validAfter, freshUntil, validUntil, signatures },
      bytes: input.subarray(head.length - start.bytes.length),
      [Unsigned]: unknown.length,
    }
  })

const isKnownAlgorithm = (name: string): name is "sha1" | "sha256" => name === "sha1" || name === "sha256"

const sameKey = (a: KeyId, b: KeyId): boolean =>
  a.identity === b.identity && a.signingKeyDigest === b.signingKeyDigest

const identitiesOf = (authorities: Trust["authorities"]): Set<string> =>
  new Set(authorities.map(({ v3Identity }) => v3Identity))

/** The certificates that the configured authorities' signatures need, and that we lack. */
export const missingCertificates = (
  { claimed }: Unverified,
  authorities: Trust["authorities"],
  certificates: Trust["certificates"],
): Array<KeyId> => {
  const trusted = identitiesOf(authorities)
  const missing: Array<KeyId> = []
  for (const { algorithm, identity, signingKeyDigest } of claimed.signatures.slice(0, MAX_SIGNATURES)) {
    const key = { identity, signingKeyDigest }
    const isKnown = [...certificates, ...missing].some((other) => sameKey(key, other))
    if (trusted.has(identity) && isKnownAlgorithm(algorithm) && !isKnown) missing.push(key)
  }
  return missing
}

/** Whether a signature on a digest was made with the key of one of the certificates. */
export const isGood = (
  signature: Consensus.Signature,
  digest: Uint8Array,
  certificates: Trust["certificates"],
): boolean => {
  const certificate = certificates.find((candidate) => sameKey(candidate, signature))
  return certificate !== undefined && Rsa.verify(certificate.signingKey, digest, signature.signature)
}

/** Passes if the signers, who are distinct and trusted, are over half of the authorities. */
export const ensureMajority = (
  what: string,
  signers: ReadonlyArray<string>,
  trusted: ReadonlySet<string>,
): Either.Either<void, Rejection> =>
  ensure(
    signers.length > trusted.size / 2,
    `${what} has good signatures from ${signers.length} of ${trusted.size} authorities, and needs over half`,
  )

/**
 * Checks the signatures and lifetime of a consensus of either flavour, and gives the signers. Over half
 * of the authorities must have signed, each counted once. A bad signature is only not counted, since
 * anyone can append one.
 */
export const check = (
  suite: Suite,
  { claimed, bytes }: Pick<Unverified, "claimed" | "bytes">,
  { authorities, certificates, now, tolerance = Signing.exact }: Trust,
  what: string = "the consensus",
): Either.Either<Array<string>, Rejection> =>
  Either.gen(function* () {
    const { validAfter, freshUntil, validUntil, signatures } = claimed
    yield* ensure(signatures.length <= MAX_SIGNATURES, `${what} has over ${MAX_SIGNATURES} signatures`)
    const signed = yield* Signing.signedPart(bytes, Consensus.SIGNED_THROUGH)
    const trusted = identitiesOf(authorities)
    const digests: { sha1?: Uint8Array; sha256?: Uint8Array } = {}
    const signers = (usable: Trust["certificates"]): Array<string> =>
      [...trusted].filter((identity) =>
        signatures.some((signature) => {
          const { algorithm } = signature
          if (signature.identity !== identity || !isKnownAlgorithm(algorithm)) return false
          return isGood(signature, (digests[algorithm] ??= suite[algorithm](signed)), usable)
        }),
      )

    const signedBy = signers(
      certificates.filter((certificate) =>
        Either.isRight(KeyCertificates.ensureCurrent(certificate, now, tolerance)),
      ),
    )
    const live = ensureLive(what, now, validAfter - tolerance.early, validUntil + tolerance.late)
    // Only a consensus that the authorities did sign may say that our clock is wrong.
    if (Either.isLeft(live) && Either.isRight(ensureMajority("it", signers(certificates), trusted)))
      yield* live
    yield* ensureMajority(what, signedBy, trusted)
    yield* ensure(
      validAfter < freshUntil && freshUntil <= validUntil,
      `the times of ${what} are out of order`,
    )
    return signedBy
  })

/** Checks a consensus's signatures, over the bytes as received, and its lifetime. Then decodes all but its entries. */
export const verify = (
  suite: Suite,
  unverified: Unverified,
  trust: Trust,
): Either.Either<Verified, Rejection> =>
  Either.gen(function* () {
    const signedBy = yield* check(suite, unverified, trust)
    const { entries, flavor, ...header } = yield* decoded(Consensus.lazy.microdesc.decode(unverified.bytes))
    return {
      // Anyone can add lines after the signed part.
      header: {
        ...header,
        unknown: header.unknown.slice(0, header.unknown.length - unverified[Unsigned]),
        extraArguments: header.extraArguments.filter(({ keyword }) => keyword !== "directory-signature"),
      },
      params: Params.resolve(header.params),
      signedBy,
      bytes: unverified.bytes,
      [Entries]: entries,
    }
  })

/** Decodes the relays one by one. The authorities signed them all, so one that fails says nothing of the others. */
export function* eachEntry(
  verified: Verified,
): Generator<Either.Either<MicrodescEntry, Rejection>, void, void> {
  let previous = ""
  for (const { line, decode } of verified[Entries]) {
    const entry = decode()
    if (Either.isLeft(entry)) yield reject(entry.left.message)
    else if (entry.right.fingerprint <= previous)
      yield reject(`the relay on line ${line} of the consensus is repeated or out of order`)
    else {
      previous = entry.right.fingerprint
      yield Either.right(entry.right)
    }
  }
}

/** Decodes all the relays at once. It fails if one does. */
export const entries = (verified: Verified): Either.Either<ReadonlyArray<MicrodescEntry>, Rejection> =>
  Either.all([...eachEntry(verified)])

/** Passes if we speak every protocol version that the consensus requires of our role (tor-spec §9). */
export const ensureProtocols = (
  { header }: Pick<Verified, "header">,
  role: "client" | "relay",
  supported: Protocols.Protocols,
): Either.Either<void, Rejection> => {
  const required = role === "client" ? header.requiredClientProtocols : header.requiredRelayProtocols
  const lacking = Protocols.format(Protocols.missing(required ?? {}, supported))
  return ensure(lacking === "", `the network requires ${lacking} of a ${role}, which this version lacks`)
}
