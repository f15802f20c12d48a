/** Asks one directory for documents, and believes none of them unchecked. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Batches from "../../protocol/directory/Batches.ts"
import * as Readiness from "../../protocol/directory/Readiness.ts"
import * as Renewal from "../../protocol/directory/Renewal.ts"
import * as ConsensusDiffs from "../../protocol/document/ConsensusDiffs.ts"
import * as ConsensusTrust from "../../protocol/document/ConsensusTrust.ts"
import * as KeyCertificates from "../../protocol/document/KeyCertificates.ts"
import * as Microdescriptors from "../../protocol/document/Microdescriptors.ts"
import type { Rejection } from "../../protocol/Rejection.ts"
import type { Pool } from "../../spec/document/Pool.ts"
import type { MicrodescEntry } from "../../spec/document/StatusEntry.ts"
import type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import { ClockSkewError, DirectoryError, type TorError } from "../errors.ts"
import { yieldToEventLoop } from "../io/EventLoop.ts"
import type { World } from "../services/World.ts"
import type { Request } from "./DirectoryHttp.ts"

/** The public consensus has 3.4 MB, a certificate 2.3 KB, and the largest microdescriptors 16 KB. */
const MAX_CONSENSUS = 32 * 1024 * 1024
const MAX_CERTIFICATES = 1024 * 1024
const MAX_MICRODESCRIPTOR = 64 * 1024

/** The most microdescriptors in one request. */
export const BATCH_SIZE: number = Batches.MAX_SIZE

/** How long a download may go without progress, in ms. It outlasts a pause of the line. */
export const PATIENCE: number = 120_000

/** The bytes of one answer that count as progress. Compressed, the public consensus has 0.85 MB and a batch 0.3 MB. */
export const ALLOWANCE: number = 2_000_000

const pace = { patience: PATIENCE, allowance: ALLOWANCE }

/** Entries, or microdescriptors, to decode between two turns of the event loop. */
export const SLICE: number = 1000

/** Relays' clocks are rarely wrong by this much. */
const SIGNIFICANT_SKEW = 3_600_000

/** How far past its own consensus C tor's client dates If-Modified-Since. A testing network votes too often for it. */
const MODIFIED_SINCE_DELAY = 180_000

/** A directory that is connected. */
export interface Source {
  /** The body of a 200 response. */
  readonly get: (request: Request) => Effect.Effect<Uint8Array, TorError>
  /** Our clock minus the source's, if it told the time. */
  readonly clockOffset: number | undefined
}

/** A consensus, with its relays decoded and the certificates that it was checked with. */
export interface Consensus {
  readonly verified: ConsensusTrust.Verified
  readonly entries: ReadonlyArray<MicrodescEntry>
  readonly certificates: ReadonlyArray<KeyCertificates.Verified>
}

const refused = ({ message }: Pick<Rejection, "message">): DirectoryError =>
  new DirectoryError({ message: `The directory was refused: ${message}.`, retryable: true })

/** The error for a clock that is `offset` ms ahead. */
export const clockSkew = (offset: number): ClockSkewError => {
  const hours = Math.abs(offset) / 3_600_000
  const amount = hours >= 48 ? `${(hours / 24).toFixed(1)} days` : `${hours.toFixed(1)} hours`
  const message = `This machine's clock is ${amount} ${offset > 0 ? "ahead of" : "behind"} the Tor network's: set it right.`
  return new ClockSkewError({ message, offset })
}

/** The good certificates of the network's authorities among some bytes. Their lifetimes are checked on use. */
export const readCertificates = (
  world: World,
  network: NetworkDefinition,
  bytes: Uint8Array,
): Array<KeyCertificates.Verified> =>
  KeyCertificates.verifyAll(world.suite, bytes, world.now(), { early: Infinity, late: Infinity })
    .flatMap((result) => (Either.isRight(result) ? [result.right] : []))
    .filter(({ identity }) => network.authorities.some(({ v3Identity }) => v3Identity === identity))

/** Checks a consensus, from a directory or from the cache, and decodes its relays, leaving out any that do not decode. */
export const verifyConsensus = (
  world: World,
  { authorities }: NetworkDefinition,
  unverified: ConsensusTrust.Unverified,
  known: ReadonlyArray<KeyCertificates.Verified>,
): Effect.Effect<Consensus, Rejection> =>
  Effect.gen(function* () {
    const trust = { authorities, certificates: known, now: world.now(), tolerance: Renewal.TOLERANCE }
    const verified = yield* ConsensusTrust.verify(world.suite, unverified, trust)
    const entries: Array<MicrodescEntry> = []
    const leftOut: Array<Rejection> = []
    for (const entry of ConsensusTrust.eachEntry(verified)) {
      if (Either.isRight(entry)) entries.push(entry.right)
      else leftOut.push(entry.left)
      if ((entries.length + leftOut.length) % SLICE === 0) yield* yieldToEventLoop
    }
    if (leftOut[0])
      yield* Effect.logInfo(
        `Entries left out of the consensus: ${leftOut.length}. The first: ${leftOut[0].message}.`,
      )
    const certificates = known.filter(({ signingKeyDigest }) =>
      unverified.claimed.signatures.some((signature) => signature.signingKeyDigest === signingKeyDigest),
    )
    return { verified, entries, certificates }
  })

/** What we have already. */
export interface Known {
  readonly certificates: ReadonlyArray<KeyCertificates.Verified>
  /** Only a later consensus is taken, so that no source can roll us back. */
  readonly validAfter?: number | undefined
  /** A consensus to ask for a diff from. */
  readonly base?: Uint8Array | undefined
  /** Called if a diff does not apply, which may be the fault of `base`. */
  readonly onBadDiff?: (() => void) | undefined
}

/**
 * Adds the certificates that a consensus needs, and asks as C tor does: by identity alone where we have none of
 * an authority, and by signing key where ours is another.
 */
const withCertificates = (
  world: World,
  network: NetworkDefinition,
  source: Source,
  unverified: ConsensusTrust.Unverified,
  known: Known["certificates"],
): Effect.Effect<Known["certificates"], TorError> =>
  Effect.gen(function* () {
    // An authority may certify the same signing key anew, so a certificate that has expired counts as missing.
    const certificates = known.filter(({ expires }) => world.now() <= expires)
    const missing = () => ConsensusTrust.missingCertificates(unverified, network.authorities, certificates)
    const isHeld = (identity: string): boolean => certificates.some((held) => held.identity === identity)
    const ask = (kind: "fp" | "fp-sk", names: ReadonlyArray<string>) =>
      source.get({ path: `/tor/keys/${kind}/${names.join("+")}`, limit: MAX_CERTIFICATES, pace }).pipe(
        Effect.map((bytes) => certificates.push(...readCertificates(world, network, bytes))),
        // Without them there may still be enough signatures.
        Effect.catchIf(
          () => certificates.length > 0,
          () => Effect.void,
        ),
      )

    if (missing().some(({ identity }) => !isHeld(identity))) {
      const strangers = network.authorities.map(({ v3Identity }) => v3Identity).filter((id) => !isHeld(id))
      yield* ask("fp", strangers)
    }
    const pairs = missing().map(({ identity, signingKeyDigest }) => `${identity}-${signingKeyDigest}`)
    if (pairs.length > 0) yield* ask("fp-sk", pairs)
    return certificates
  })

/** Fetches the microdescriptor consensus and any certificates that it needs. */
export const consensus = (
  world: World,
  network: NetworkDefinition,
  source: Source,
  known: Known,
): Effect.Effect<Consensus, TorError> =>
  Effect.gen(function* () {
    const { base, validAfter } = known
    const signers = network.authorities.map(({ v3Identity }) => v3Identity.slice(0, 6)).sort()
    const headers: Record<string, string> = {}
    // C tor's cache answers if its consensus is valid after this time, and a client names one just past its own.
    const delay = network.testing ? 1000 : MODIFIED_SINCE_DELAY
    if (validAfter !== undefined) headers["If-Modified-Since"] = new Date(validAfter + delay).toUTCString()
    if (base) headers["X-Or-Diff-From-Consensus"] = ConsensusDiffs.digestOf(world.suite, base)
    const path = `/tor/status-vote/current/consensus-microdesc/${signers.join("+")}.z`
    const offset = source.clockOffset ?? 0
    let bytes = yield* source.get({ path, headers, limit: MAX_CONSENSUS, pace }).pipe(
      // To a clock that is ahead every consensus looks expired, and no other source would have a newer one.
      Effect.mapError((error) =>
        error._tag === "DirectoryError" && validAfter !== undefined && offset > SIGNIFICANT_SKEW
          ? clockSkew(offset)
          : error,
      ),
    )
    if (ConsensusDiffs.isDiff(bytes)) {
      if (!base) return yield* refused({ message: "it sent a diff that was not asked for" })
      yield* yieldToEventLoop
      const applied = ConsensusDiffs.apply(world.suite, base, bytes)
      if (Either.isLeft(applied)) known.onBadDiff?.()
      bytes = yield* Either.mapLeft(applied, refused)
      yield* yieldToEventLoop
    }
    const unverified = yield* Either.mapLeft(ConsensusTrust.parse(bytes), refused)
    if (unverified.claimed.validAfter <= (validAfter ?? -Infinity))
      return yield* refused({ message: "its consensus is no newer than ours" })

    const certificates = yield* withCertificates(world, network, source, unverified, known.certificates)
    return yield* Effect.mapError(verifyConsensus(world, network, unverified, certificates), (rejection) => {
      // A stale cache and a clock that is ahead look the same, until the cache tells its own time.
      const isOurClock =
        Math.abs(offset) > SIGNIFICANT_SKEW && Math.sign(offset) === Math.sign(rejection.clockOffset ?? 0)
      return isOurClock ? clockSkew(offset) : refused(rejection)
    })
  })

/** Of the first `most` microdescriptors in some bytes, those with a wanted digest, and how many there were. All else is dropped (dir-spec §5.2). */
export const readMicrodescriptors = (
  world: World,
  bytes: Uint8Array,
  wanted: Pick<ReadonlySet<string>, "has">,
  pool?: Pool,
  most: number = Infinity,
): Effect.Effect<{ readonly found: Array<Microdescriptors.Vouched>; readonly count: number }> =>
  Effect.gen(function* () {
    const found = new Map<string, Microdescriptors.Vouched>()
    const isWanted = (digest: string): boolean => wanted.has(digest) && !found.has(digest)
    let count = 0
    for (const one of Microdescriptors.readWanted(world.suite, bytes, isWanted, pool)) {
      if (one) found.set(one.digest, one)
      if (++count >= most) break
      if (count % (SLICE / 4) === 0) yield* yieldToEventLoop
    }
    return { found: [...found.values()], count }
  })

/** Fetches up to `BATCH_SIZE` microdescriptors. A source may lack some or break off, but fails if it gives none. */
export const microdescriptors = (
  world: World,
  source: Source,
  digests: ReadonlyArray<string>,
  pool?: Pool,
): Effect.Effect<Array<Microdescriptors.Vouched>, TorError> =>
  Effect.gen(function* () {
    let cut: TorError | undefined
    const bytes = yield* source.get({
      path: `/tor/micro/d/${Readiness.sorted(digests).join("-")}.z`,
      limit: digests.length * MAX_MICRODESCRIPTOR,
      pace,
      onCut: (error) => (cut = error),
    })
    const { found } = yield* readMicrodescriptors(world, bytes, new Set(digests), pool, 2 * BATCH_SIZE)
    if (found.length > 0) return found
    return yield* Effect.fail(
      cut ?? refused({ message: "it sent none of the microdescriptors that were asked for" }),
    )
  })
