/** The one-hop circuits of a client's single onion services, to the relays that `SingleOnion` allows. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as SingleOnion from "../../../protocol/onion/SingleOnion.ts"
import type { Hop } from "../../../protocol/path/Relay.ts"
import type { HopTarget } from "../../../protocol/Target.ts"
import type { Params } from "../../../spec/document/Params.ts"
import * as FirstHop from "../../circuit/FirstHop.ts"
import type { Built } from "../../client/Built.ts"
import type { Core } from "../../client/Core.ts"
import { keptOnSuccess } from "../../client/Retry.ts"
import type { TorError } from "../../errors.ts"
import * as Requests from "../circuits/Requests.ts"

export interface DirectCircuits {
  /** One attempt, to be run at once. `undefined` if the point must be reached over a full path. */
  readonly build: (point: HopTarget) => Effect.Effect<Built, TorError, Scope.Scope> | undefined
}

export const make = ({ directory, links, registry, settings, world }: Core): DirectCircuits => {
  /** By fingerprint. Only listed relays get here, which bounds it. */
  const failedAt = new Map<string, number>()
  let building = 0

  /** It does not go through the builder, where relays that a visitor has named could take every turn. */
  const create = (relay: Hop, params: Params): Effect.Effect<Built, TorError, Scope.Scope> =>
    Effect.gen(function* () {
      const record = yield* Effect.acquireRelease(
        Effect.sync(() => registry.addCircuit()),
        (it) => Effect.sync(() => it.failed()),
      )
      record.chose([relay])
      const circuit = yield* links.pool.get(relay).pipe(
        Effect.tap(links.carriesCircuits),
        Effect.flatMap((channel) => FirstHop.create(world, channel, params, relay)),
        Requests.within("The relay", SingleOnion.TIMEOUT),
        Effect.tapError((error) => Effect.sync(() => record.failed(error))),
      )
      record.built(circuit.took, circuit.hops[0]!.cipher)
      yield* Effect.addFinalizer(() => Effect.sync(() => record.closed(circuit.failure())))
      return { ...circuit, id: record.id }
    })

  return {
    build: (point) => {
      const netDir = directory.current()?.netDir
      if (!netDir) return undefined
      const channels = links.pool.channels()
      const relay = SingleOnion.toDial(netDir, settings.rules, point, {
        links: channels.length,
        building,
        isLinked: ({ fingerprint }) =>
          channels.some((it) => it.fingerprint === fingerprint && it.takesCircuits()),
        sinceFailure: ({ fingerprint }) => world.monotonic() - (failedAt.get(fingerprint) ?? -Infinity),
      })
      if (!relay) return undefined
      return Effect.acquireUseRelease(
        Effect.sync(() => building++),
        () => keptOnSuccess(create(relay, netDir.params)),
        () => Effect.sync(() => building--),
      ).pipe(Effect.tapError(() => Effect.sync(() => failedAt.set(relay.fingerprint, world.monotonic()))))
    },
  }
}
