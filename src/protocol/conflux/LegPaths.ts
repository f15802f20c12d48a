/**
 * The paths of a conflux set's legs (proposal 329 §2.2). Each meets every rule for a path. They end at
 * one exit and share no other relay, since two legs through one would be no faster than one leg.
 */
import * as Either from "effect/Either"
import type { Params } from "../../spec/document/Params.ts"
import * as Family from "../path/Family.ts"
import * as Path from "../path/Path.ts"
import type * as Relay from "../path/Relay.ts"
import type { Selector } from "../path/Selector.ts"
import type { Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"

/** What one leg's path depends on. */
export interface Request {
  readonly exit: Relay.Hop
  readonly demand: Path.Demand
  /** From `guardsFor`. */
  readonly guards: ReadonlyArray<LinkTarget>
  readonly bridges: ReadonlyArray<LinkTarget>
  /** The relays that the other legs have chosen. */
  readonly others: ReadonlyArray<LinkTarget>
}

/** As in C tor, all legs may begin at a bridge that is the only one. */
const sharesFirstHop = (bridges: ReadonlyArray<LinkTarget>): boolean => bridges.length === 1

/** The primary guards where legs will begin while those are up, or `undefined` if there are too few. */
export const guardsFor = (
  params: Params,
  primaries: ReadonlyArray<LinkTarget>,
  bridges: ReadonlyArray<LinkTarget>,
): ReadonlyArray<LinkTarget> | undefined =>
  sharesFirstHop(bridges) || primaries.length >= params.cfx_num_legs_set
    ? primaries.slice(0, Math.max(params.cfx_num_legs_set, params["guard-n-primary-guards-to-use"]))
    : undefined

/** The set's exit. One that is related to any of the `guards` brings a further one into use, so it comes last. */
export const exit = (
  selector: Selector,
  rng: Rng,
  { bridges, demand, guards }: Pick<Request, "bridges" | "demand" | "guards">,
): Either.Either<Relay.Hop, Rejection> =>
  Either.orElse(Path.exit(selector, rng, { ...demand, bridges, apartFrom: guards }), () =>
    Path.exit(selector, rng, { ...demand, bridges }),
  )

/** Whether a guard cannot begin the leg. */
export const excludesGuard = (selector: Selector, request: Request, guard: LinkTarget): boolean =>
  Path.excludedGuards(selector, request.exit, request.demand)(guard) ||
  (!sharesFirstHop(request.bridges) && request.others.some((other) => Family.same(other, guard)))

/** The leg's hops between its guard and the exit. They leave the `guards` to legs that have yet to choose. */
export const middles = (
  selector: Selector,
  rng: Rng,
  { demand, exit: last, guards, others }: Request,
  first: Family.Member,
): Either.Either<ReadonlyArray<Relay.Hop>, Rejection> =>
  Path.middles(selector, rng, { ...demand, first, last, otherThan: [...others, ...guards] })
