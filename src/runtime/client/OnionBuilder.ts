/** Builds circuits for onion services and their visitors: from a stem if one suits, and else whole. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as OnionPath from "../../protocol/path/OnionPath.ts"
import * as Vanguards from "../../protocol/path/Vanguards.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import type { View } from "../directory/Directory.ts"
import type { TorError } from "../errors.ts"
import type { World } from "../services/World.ts"
import type { Builder, Parts } from "./Builder.ts"
import type { Built } from "./Built.ts"
import { chosen, type Plan } from "./Plan.ts"
import * as StemPool from "./StemPool.ts"

export interface OnionBuilder {
  /** One attempt, through vanguards. A client's rendezvous circuit has no `last`, which is then of our choice. */
  readonly onion: (
    purpose: Vanguards.Purpose,
    last?: HopTarget,
    onLastHop?: Plan["onLastHop"],
  ) => Effect.Effect<Built, TorError, Scope.Scope>
  /** Keeps stems ready for a service, until the Scope closes. */
  readonly hosting: Effect.Effect<void, never, Scope.Scope>
}

export const make = (
  world: World,
  parts: Parts,
  builder: Builder,
): Effect.Effect<OnionBuilder, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { directory, vanguards } = parts
    const pool = yield* StemPool.make(world, parts, builder)
    /** Circuits to HSDirs that visits are waiting for. */
    let fetches = 0

    const attempt = (view: View, ...[purpose, last, onLastHop]: Parameters<OnionBuilder["onion"]>) =>
      Effect.gen(function* () {
        const side = Vanguards.sideOf(purpose)
        // No stem would suit, and all but one would be closed for it.
        if (last) yield* chosen(OnionPath.allowedAsLast(view.selector, last))
        const vanguardHops = yield* vanguards.maintain(view, side)
        const plan = { forStreams: false, drawnFor: purpose, onLastHop, onHop: vanguards, vanguardHops }
        const finish = (stem: ReadonlyArray<HopTarget>) => vanguards.finish(view, purpose, stem, last)
        // A service keeps its stems for its visitors.
        const coming =
          side === "service" && purpose !== "serviceRendezvous"
            ? undefined
            : yield* pool.take(view, side, (stem) => Either.isRight(finish(stem)))
        if (side === "client") pool.visit(view, purpose === "clientDirectory" ? fetches : 0)
        if (coming) {
          const stem = yield* coming
          // Its guard, or the vanguards, may have changed while it was built.
          const rest = finish(stem.hops.map(({ target }) => target!))
          if (Either.isRight(rest)) return yield* Effect.as(stem.lengthen(view, plan, rest.right), stem)
          stem.close()
        }
        return yield* builder.build(view, {
          ...plan,
          rest: (first) => vanguards.whole(view, purpose, first, last),
        })
      })

    return {
      onion: (purpose, last, onLastHop) =>
        Effect.flatMap(directory.ready, (view) => {
          const building = attempt(view, purpose, last, onLastHop)
          return purpose === "clientDirectory"
            ? Effect.acquireUseRelease(
                Effect.sync(() => fetches++),
                () => building,
                () => Effect.sync(() => fetches--),
              )
            : building
        }),
      hosting: pool.hosting,
    }
  })
