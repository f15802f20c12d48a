/** Keeps a client's vanguards, and chooses the hops of its onion circuits through them. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as Vanguards from "../../protocol/path/Vanguards.ts"
import type { Rejection } from "../../protocol/Rejection.ts"
import type { HopTarget, LinkTarget } from "../../protocol/Target.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { View } from "../directory/Directory.ts"
import type { Storage } from "../services/Storage.ts"
import type { World } from "../services/World.ts"
import type { Settings } from "./Options.ts"

type Hops = Either.Either<ReadonlyArray<HopTarget>, Rejection>

/** `last` is unset for a client's rendezvous circuit, whose last hop is of our own choice. */
export interface VanguardPaths {
  /** Brings the vanguards up to date. It comes before each choice below. */
  readonly maintain: (view: View, side: Vanguards.Side) => Effect.Effect<void>
  /** The hops after the guard, up to the last. */
  readonly whole: (view: View, purpose: Vanguards.Purpose, first: LinkTarget, last?: HopTarget) => Hops
  /** The hops after the guard of a stem: a circuit that is built before its last hop is known. */
  readonly stem: (view: View, side: Vanguards.Side, first: LinkTarget) => Hops
  /** The hops to add to a stem, which begins with its guard. It fails if the stem does not suit. */
  readonly finish: (
    view: View,
    purpose: Vanguards.Purpose,
    stem: ReadonlyArray<HopTarget>,
    last?: HopTarget,
  ) => Hops
  /** Whether a stem still goes through the vanguards that a new one would be drawn from. */
  readonly isCurrent: (view: View, side: Vanguards.Side, stem: ReadonlyArray<HopTarget>) => boolean
  /** The hop before could not extend a circuit to this one. The guard's `position` is 0. */
  readonly failed: (hop: HopTarget, position: number) => void
  /** The user has asked for a new identity for all requests. */
  readonly newIdentity: () => void
}

export const make = (
  { now, rng }: World,
  _settings: Settings,
): Effect.Effect<VanguardPaths, never, Storage | Scope.Scope> =>
  Effect.sync(() => {
    let vanguards = Vanguards.empty
    return {
      maintain: ({ selector }) =>
        Effect.sync(() => void (vanguards = Vanguards.maintain(vanguards, selector, rng, now()))),
      whole: ({ selector }, purpose, first, given) =>
        Either.flatMap(
          given ? Either.right(given) : Vanguards.rendezvousPoint(selector, rng, [first]),
          (last) =>
            Either.map(Vanguards.middles(vanguards, selector, rng, { purpose, first, last }), (hops) => [
              ...hops,
              last,
            ]),
        ),
      stem: ({ selector }, _side, first) => Vanguards.stem(vanguards, selector, rng, first),
      finish: ({ selector }, _purpose, stem, last) => Vanguards.finish(selector, stem, last),
      isCurrent: (_view, _side, [, second]) =>
        vanguards.some(({ fingerprint }) => fingerprint === Bytes.toHex(second!.rsaIdentity)),
      failed: ({ rsaIdentity }, position) => {
        if (position === 1) vanguards = Vanguards.failed(vanguards, Bytes.toHex(rsaIdentity), now())
      },
      newIdentity: () => {},
    }
  })
