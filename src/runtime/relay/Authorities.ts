/**
 * What a relay does with the authorities, at their DirPorts: it fetches the directory and uploads its
 * descriptor.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { backoff } from "../../protocol/Backoff.ts"
import * as ConsensusTrust from "../../protocol/document/ConsensusTrust.ts"
import * as DirectoryCache from "../../protocol/relay/DirectoryCache.ts"
import { PROTOCOLS } from "../../protocol/relay/Protover.ts"
import * as Rng from "../../protocol/Rng.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Authority, NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import * as DirectoryHttp from "../directory/DirectoryHttp.ts"
import * as Download from "../directory/Download.ts"
import { DirectoryError, TimeoutError, type TorError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"
import type { NetworkService } from "../services/Network.ts"
import type { World } from "../services/World.ts"

const DIAL_TIMEOUT = 15_000

/** The waits between failed attempts. A testing network votes every 20 s, so they stay short there. */
const MIN_RETRY = 1000
const MAX_RETRY = 600_000
const MAX_RETRY_TESTING = 5000

/** How often to see whether the descriptor has been renewed. */
const DESCRIPTOR_CHECK = 600_000

/** An authority answers an upload with a line or two. */
const MAX_VERDICT = 65_536

/** Whom a relay deals with, and how. */
export interface Context {
  readonly world: World
  readonly network: NetworkService
  readonly definition: NetworkDefinition
}

const atDirPort = <A>(
  { network }: Context,
  { dirPort, endpoints, nickname }: Authority,
  use: (connection: Connection) => Effect.Effect<A, TorError>,
): Effect.Effect<A, TorError> =>
  network.dial({ address: endpoints[0]!.address, port: dirPort }).pipe(
    Effect.timeoutFail({
      duration: DIAL_TIMEOUT,
      onTimeout: () => new TimeoutError({ message: `The authority ${nickname} does not answer.` }),
    }),
    Effect.flatMap(use),
    Effect.scoped,
  )

/** Tries until it works. `failed` is called with each failure, and the number of those before it. */
const insist = <A>(
  { definition, world }: Context,
  attempt: Effect.Effect<A, TorError>,
  failed: (error: TorError, earlier: number) => Effect.Effect<void>,
): Effect.Effect<A> =>
  Effect.gen(function* () {
    for (let [count, wait] = [0, 0]; ; count++) {
      const result = yield* Effect.either(attempt)
      if (Either.isRight(result)) return result.right
      yield* failed(result.left, count)
      wait = backoff(world.rng, wait, MIN_RETRY, definition.testing ? MAX_RETRY_TESTING : MAX_RETRY)
      yield* Effect.sleep(wait)
    }
  })

/** Gives an authority each new descriptor, for ever. It fails if the authority refuses one, which no retry mends. */
export const publish = (
  context: Context,
  authority: Authority,
  descriptor: () => Uint8Array,
): Effect.Effect<never, DirectoryError> =>
  Effect.gen(function* () {
    const upload = atDirPort(context, authority, (connection) =>
      DirectoryHttp.exchange(connection, {
        method: "POST",
        path: "/tor/",
        body: descriptor(),
        limit: MAX_VERDICT,
      }),
    ).pipe(
      Effect.filterOrFail(
        ({ status }) => status === 200 || status === 400,
        ({ status }) => new DirectoryError({ message: `It answered ${status}.`, retryable: true }),
      ),
    )
    for (;;) {
      const current = descriptor()
      const { reason, status } = yield* insist(context, upload, ({ message }, earlier) =>
        earlier === 0 ? Effect.logWarning(`No upload to ${authority.nickname} yet. ${message}`) : Effect.void,
      )
      if (status === 400) {
        const message = `The authority ${authority.nickname} refused the relay's descriptor: ${reason.slice(0, 300)}`
        return yield* new DirectoryError({ message, retryable: false })
      }
      yield* Effect.logInfo(`The authority ${authority.nickname} has the descriptor.`)
      while (descriptor() === current) yield* Effect.sleep(DESCRIPTOR_CHECK)
    }
  })

/** The microdescriptors that a consensus lists: those that the cache has, and what the source gives of the rest. */
const microdescriptorsOf = (
  world: World,
  source: Download.Source,
  { entries }: Download.Consensus,
  cache: DirectoryCache.DirectoryCache | undefined,
) =>
  Effect.gen(function* () {
    const listed = entries.map(({ microdescriptorDigest: digest }) => ({
      digest,
      bytes: cache?.microdescriptors.get(digest),
    }))
    const found = listed.flatMap(({ bytes, digest }) => (bytes ? [{ digest, bytes }] : []))
    const missing = listed.flatMap(({ bytes, digest }) => (bytes ? [] : [digest]))
    for (let at = 0; at < missing.length; at += Download.BATCH_SIZE) {
      const batch = Download.microdescriptors(world, source, missing.slice(at, at + Download.BATCH_SIZE))
      // An authority can lack one that the others voted for. It is asked for again with the next consensus.
      const fetched = yield* Effect.orElse(batch, () => (found.length > 0 ? Effect.succeed([]) : batch))
      found.push(...fetched.map(({ bytes, digest }) => ({ digest, bytes: Bytes.copy(bytes) })))
    }
    return found
  })

/** Fetches and checks each new consensus, for ever. It fails if the network asks more of a relay than this one can do. */
export const mirror = (
  context: Context,
  onCache: (cache: DirectoryCache.DirectoryCache, consensus: Download.Consensus) => Effect.Effect<void>,
): Effect.Effect<never, DirectoryError> =>
  Effect.gen(function* () {
    const { definition, world } = context
    let cache: DirectoryCache.DirectoryCache | undefined
    const fetch = Effect.gen(function* () {
      const authority = Rng.pick(world.rng, definition.authorities)!
      const source: Download.Source = {
        get: (request) =>
          atDirPort(context, authority, (connection) => DirectoryHttp.get(connection, request)),
        clockOffset: undefined,
      }
      const known = {
        certificates: cache?.certificates ?? [],
        validAfter: cache?.consensus.header.validAfter,
      }
      const consensus = yield* Download.consensus(world, definition, source, known)
      return { consensus, microdescriptors: yield* microdescriptorsOf(world, source, consensus, cache) }
    })
    for (;;) {
      const { consensus, microdescriptors } = yield* insist(context, fetch, ({ message }) =>
        Effect.logInfo(`No new consensus yet. ${message}`),
      )
      const { certificates, verified } = consensus
      yield* Either.mapLeft(
        ConsensusTrust.ensureProtocols(verified, "relay", PROTOCOLS),
        ({ message }) => new DirectoryError({ message: `The relay stops: ${message}.`, retryable: false }),
      )
      cache = DirectoryCache.update(world.suite, cache, {
        consensus: verified,
        certificates,
        microdescriptors,
      })
      yield* onCache(cache, consensus)
      // dir-spec §4.1: a cache fetches in the first half of the next interval, before clients ask it.
      const { freshUntil, validAfter } = verified.header
      const next = freshUntil + (Rng.fraction(world.rng) * (freshUntil - validAfter)) / 2
      yield* Effect.sleep(Math.max(MIN_RETRY, Math.floor(next - world.now())))
    }
  })
