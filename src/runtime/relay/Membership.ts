/** A relay as a member of a private network of real authorities. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type { DirectoryCache } from "../../protocol/relay/DirectoryCache.ts"
import type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import { publicNetwork } from "../../spec/PublicNetwork.ts"
import { type DirectoryError, InputError, type SocketError } from "../errors.ts"
import type { Crypto } from "../services/Crypto.ts"
import type { Entropy } from "../services/Entropy.ts"
import { Network } from "../services/Network.ts"
import * as World from "../services/World.ts"
import * as Authorities from "./Authorities.ts"
import * as Relay from "./Relay.ts"
import type { Resolver } from "./Resolver.ts"

/** Passes for a network that shares no authority with the public one. */
export const ensurePrivate = (
  network: NetworkDefinition | undefined,
): Either.Either<NetworkDefinition, InputError> => {
  const isPublic = publicNetwork().authorities.some((known) =>
    network?.authorities.some(
      ({ endpoints, fingerprint, v3Identity }) =>
        v3Identity === known.v3Identity ||
        fingerprint === known.fingerprint ||
        endpoints[0]?.address === known.endpoints[0]?.address,
    ),
  )
  if (network && !isPublic) return Either.right(network)
  const message =
    "This relay runs only in a private network, named with --network: it has none of the defences that a public relay needs."
  return Either.left(new InputError({ message }))
}

/** A relay that keeps its own directory. */
export interface Member extends Relay.Relay {
  /** What it serves now. */
  readonly directory: () => DirectoryCache | undefined
  /** Waits for a consensus that lists it. A bridge is never listed, and waits for any. */
  readonly ready: Effect.Effect<void, DirectoryError>
  /** Waits until it cannot go on: every authority refuses it, or the network needs a later version. */
  readonly failed: Effect.Effect<never, DirectoryError>
}

/** Runs a relay that mirrors the directory and, unless it is a bridge, publishes its descriptor. */
export const join = (
  definition: NetworkDefinition,
  options: Omit<Relay.Options, "directory" | "testing">,
): Effect.Effect<Member, InputError | SocketError, Network | Entropy | Crypto | Resolver | Scope.Scope> =>
  Effect.gen(function* () {
    yield* ensurePrivate(definition)
    const context = { definition, network: yield* Network, world: yield* World.current }
    let cache: DirectoryCache | undefined
    const directory = (): DirectoryCache | undefined => cache
    const relay = yield* Relay.make({ ...options, directory, testing: definition.testing })
    yield* Effect.try({
      try: relay.descriptor,
      catch: (cause) =>
        new InputError({ message: `The relay has no valid descriptor (${(cause as Error).message}).` }),
    })

    const ready = yield* Deferred.make<void>()
    const mirror = Authorities.mirror(context, (next, { entries }) => {
      cache = next
      const isListed = entries.some(({ fingerprint }) => fingerprint === relay.fingerprint)
      return isListed || options.bridge ? Deferred.succeed(ready, undefined) : Effect.void
    })
    const publishAll = Effect.forEach(
      definition.authorities,
      (authority) =>
        Effect.tap(Effect.flip(Authorities.publish(context, authority, relay.descriptor)), ({ message }) =>
          Effect.logWarning(message),
        ),
      { concurrency: "unbounded" },
    ).pipe(Effect.flatMap(([first]) => Effect.fail(first!)))
    const failed = yield* Effect.forkScoped(options.bridge ? mirror : Effect.raceFirst(mirror, publishAll))
    return { ...relay, directory, failed, ready: Effect.raceFirst(Deferred.await(ready), failed) }
  })
