/** What the builder is told of a circuit, and how it adds each hop. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as BiasScope from "../../protocol/guard/BiasScope.ts"
import type * as Family from "../../protocol/path/Family.ts"
import type { Rejection } from "../../protocol/Rejection.ts"
import type { HopTarget, LinkTarget } from "../../protocol/Target.ts"
import type { ClientCircuit, HopOptions } from "../circuit/ClientCircuit.ts"
import { NoPathError, type TorError } from "../errors.ts"
import type { VanguardPaths } from "./VanguardPaths.ts"

/** Which hops a circuit is to have. */
export interface Plan {
  /** A first hop of the user's choice, in place of a guard. */
  readonly first?: HopTarget | undefined
  /**
   * Whether the user named a hop. No faster path could replace such a one, so the learned timeout neither
   * applies to it nor learns from it.
   */
  readonly isNamed?: boolean | undefined
  /** Guards that cannot begin this path. */
  readonly excluding?: ((guard: LinkTarget) => boolean) | undefined
  /** The hops after the first. */
  readonly rest: (first: HopTarget & Family.Member) => Either.Either<ReadonlyArray<HopTarget>, Rejection>
  /** Whether streams will end at the last hop, which is then asked for congestion control. */
  readonly forStreams: boolean
  /**
   * For a last hop that someone else chose, and that may never answer. Before extending to it, the build
   * gives up its turn and runs this.
   */
  readonly onLastHop?: ((circuit: ClientCircuit) => Effect.Effect<void>) | undefined
  /** Hears whether each hop could be reached from the one before. */
  readonly onHop?: Pick<VanguardPaths, "failed" | "reached"> | undefined
  /** What the client wants it for, if it is not the user's own. Only then can it count towards path bias. */
  readonly drawnFor?: BiasScope.DrawnFor | undefined
  /**
   * How many hops after the guard are vanguards. It counts towards path bias only once it has them, because one
   * that is down fails many circuits.
   */
  readonly vanguardHops?: number | undefined
  /**
   * Makes it a leg of the conflux set with this id. A leg begins only at a primary guard, and `onGuard` hears
   * which as soon as that is chosen.
   */
  readonly leg?: { readonly set: number; readonly onGuard: (guard: LinkTarget) => void } | undefined
}

/** A choice of path, with its failure as the error that users see. */
export const chosen = <A>(choice: Either.Either<A, Rejection>): Either.Either<A, NoPathError> =>
  Either.mapLeft(choice, ({ message }) => new NoPathError({ message }))

/** Only the hop where streams will end is asked for anything. */
export const hopOptions = (
  wanted: HopOptions,
  plan: Pick<Plan, "forStreams">,
  isLast: boolean,
): HopOptions | undefined => (isLast && plan.forStreams ? wanted : undefined)

/** Adds the next hop of a path. `leave` gives up the build's turn. */
export const addHop = (
  wanted: HopOptions,
  circuit: ClientCircuit,
  plan: Omit<Plan, "rest">,
  path: ReadonlyArray<HopTarget>,
  leave: Effect.Effect<void>,
): Effect.Effect<void, TorError> =>
  Effect.gen(function* () {
    const position = circuit.hops.length
    const [from, hop, isLast] = [path[position - 1]!, path[position]!, position === path.length - 1]
    if (plan.onLastHop && isLast) yield* Effect.zipRight(leave, plan.onLastHop(circuit))
    yield* Effect.tapError(circuit.extend(hop, hopOptions(wanted, plan, isLast)), (error) =>
      Effect.sync(() => {
        if (error._tag === "CircuitError" && error.reason === "destroyed")
          plan.onHop?.failed(hop, position, from)
      }),
    )
    plan.onHop?.reached(hop, position, from)
  })
